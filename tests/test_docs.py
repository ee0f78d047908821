"""The code in the README and the docs prints what they show, links lead somewhere, and the reference is current."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_OUTPUT = re.compile(BLOCK.pattern + r"(?:\n\n```text\n(.*?)^```)?", BLOCK.flags)
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")
# Rounding decides how many steps are taken near the error in f, and so what a whole run costs.
UNSTEADY = re.compile(r"after \d+ evaluations|.*e-1\d +\S+ +searched along the step")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def assert_same_text(printed, shown):
    """Words must match. Rounding differs between machines, so counts may by a quarter, and tiny numbers by any."""
    printed, shown = UNSTEADY.sub("", printed), UNSTEADY.sub("", shown)
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        assert float(ours) == pytest.approx(float(theirs), rel=0.25 if theirs.isdigit() else 2e-3, abs=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_code_on_a_page_runs_and_prints_what_is_shown(page, capsys):
    names = {"__name__": "page"}
    for code, shown in WITH_OUTPUT.findall(page.read_text()):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert_same_text(printed, shown)


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_user")
def test_lmfit_and_optuna_agree_with_their_translations():
    import lmfit
    import optuna

    page = {}
    blocks = BLOCK.findall((ROOT / "docs" / "coming-from.md").read_text())
    exec("\n".join(["import qnvar_jax as qnvar", *blocks[1:3]]), page)
    parameters = lmfit.create_params(height=1, rate={"value": 1, "min": 0}, floor={"value": 0.1, "vary": False})
    theirs, fit = lmfit.minimize(page["residuals"], parameters).params, page["fit"]
    for name, parameter in theirs.items():
        assert (fit.x[name], fit.stderr[name]) == pytest.approx((parameter.value, parameter.stderr), rel=1e-4)

    def objective(trial):
        rate, dropout = trial.suggest_float("rate", 1e-6, 1, log=True), trial.suggest_float("dropout", 0, 0.9)
        return page["accuracy"]({"rate": rate, "dropout": dropout})[0]

    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, n_trials=30)
    assert study.best_value <= page["study"].fun == pytest.approx(0.95)


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_links_lead_to_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", re.sub(r"(?ms)^```.*?^```", "", page.read_text()), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text())]
    assert links
    assert [(page.name, to) for page, file, to in links if to not in anchors(page.parent / (file or page.name))] == []


def test_reference_matches_the_docstrings():
    reference = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text() == reference, "Run: python docs/make_reference.py"
