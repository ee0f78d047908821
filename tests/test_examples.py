"""The example, and the code in the README and the docs, run as written."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())]


def test_nist_fit_matches_the_certified_values(capsys):
    runpy.run_path(str(ROOT / "examples" / "fit_nist.py"), run_name="__main__")
    fitted, certified = np.loadtxt(capsys.readouterr().out.splitlines()[-3:], usecols=(1, 2)).T
    np.testing.assert_allclose(fitted, certified, rtol=1e-6)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec("\n".join(BLOCK.findall(page.read_text())), {"__name__": "page"})
