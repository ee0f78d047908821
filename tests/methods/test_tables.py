"""The two tables of phases: their order, and that every edge is of use."""

import dataclasses
import functools

import numpy as np
import pytest

import qnvar_jax as qnvar
from bench.reliability.families import draw
from bench.reliability.forms import FORMS
from qnvar_jax._methods import table
from qnvar_jax._methods.constrained import machine as constrained
from qnvar_jax._methods.descent import machine as descent
from qnvar_jax._methods.descent.policy import Policy
from qnvar_jax._methods.shared.line_search import LineSearch

TABLES = {"descent": table.Table(descent.TABLE, descent.Phase.MOVE, ()), "constrained": constrained.TABLE}


@pytest.mark.parametrize("each", [*TABLES.values(), constrained.UNCONFIRMED], ids=[*TABLES, "unconfirmed"])
def test_one_pass_down_a_table_never_leaves_a_run_in_a_phase_that_asks_for_nothing(each):
    order = list(each.nodes)
    for phase, node in each.nodes.items():
        assert node.edges[-1].fact is None
        assert all(order.index(edge.phase) > order.index(phase) for edge in node.edges if edge.phase >= each.first_free)


def test_every_phase_has_a_row():
    assert {*descent.TABLE, descent.Phase.SURFACE} == {each for each in descent.Phase if each >= descent.Phase.START}
    assert set(constrained.NODES) == {each for each in constrained.Phase if each >= constrained.Phase.START}


def test_a_policy_holds_under_constraints_or_says_that_it_does_not():
    def solve(**changes):
        method, limit = qnvar.Sweep(policy=dataclasses.replace(Policy(), **changes)), qnvar.Constraint(np.sum, upper=1)
        return qnvar.minimize_blackbox(lambda x: np.sum(np.cosh(x - 2)), [0, 3], constraints=limit, method=method)

    assert solve(line_search=LineSearch(almost_linear=0.1)).num_evals != solve().num_evals
    with pytest.warns(UserWarning, match="not used: turns_under_noise"):
        solve(turns_under_noise=False)


def round_a_corner(height, x):
    return np.sum((x - [-30, height]) ** 2) if x[0] + 0.3 * x[1] > 3.4 or x[1] > 3 else np.nan


def odd_problems(random):
    """Yield runs that the families do not hold: no value, no room, no bottom, noise and kinked residuals."""
    x0, mixing = np.array([3.0, 2]) + 0.1 * random.uniform(size=2), random.normal(size=(4, 2))
    idle, ball = qnvar.Constraint(np.sum, upper=1e300), qnvar.Constraint(lambda x: x @ x, upper=1)
    rough, held = qnvar.Constraint(lambda x: 1e-3 * np.sin(1e9 * x[0]) + x @ x, 1, 1), qnvar.Bounds(x0, x0)

    def on_axes(x):
        """It is 0 where at most one variable has left the start, and else has no value."""
        return 0 if np.sum(x != x0) < 2 else np.nan

    for limits in ({}, {"constraints": idle}):
        for fun in (lambda x: np.nan, np.sum, lambda x: 1 + (x - x0) @ (x - x0) + on_axes(x)):
            yield fun, x0, limits
        yield np.sum, x0, limits | {"bounds": held}
        yield lambda x: x @ x if x[0] > 1 else np.nan, x0, limits
        for height in (3.5, 4.5):
            yield functools.partial(round_a_corner, height), x0, limits
    yield lambda x: np.array([1, 2, 3]) * x.sum() - 1, x0, {"loss": "absolute", "max_evals": 60}
    yield lambda x: np.abs(x[0]) + x[1] ** 3, x0, {"bounds": (-1, 9)}
    yield lambda x: x[0] ** 2 + x[1] ** 3, x0, {"bounds": (-1, 9)}
    yield lambda x: x[0] ** 5, x0[:1], {"bounds": (-1, 9), "method": qnvar.Sweep(max_surveyed=0)}
    yield lambda x: np.abs(mixing @ x).sum(), x0, {}
    for _ in range(3):
        yield lambda x: np.abs([[30, -30], [1, 1]] @ x).sum() + 1e-3 * random.normal(), x0, {"method": qnvar.Subspace()}
    yield np.sum, x0, {"constraints": ball, "bounds": held}
    yield lambda x: np.nan, x0, {"constraints": ball, "bounds": held, "ctol": 30}
    yield lambda x: 0.0, x0, {"constraints": qnvar.Constraint(lambda x: x[0], upper=1)}
    yield lambda x: np.exp(-x[0]), np.float32(x0), {"constraints": qnvar.Constraint(np.sum, lower=0)}
    yield np.sum, x0, {"constraints": qnvar.Constraint(lambda x: x @ x, upper=-1)}
    yield np.sum, x0, {"constraints": qnvar.Constraint(lambda x: np.sin(5 * x) + x * x, upper=-0.8)}
    yield lambda x: x @ x, x0, {"constraints": rough, "ctol": 1e-12, "max_evals": 3000}
    for loss in ("squares", "absolute"):
        yield lambda x: 1 + np.abs(mixing @ x), x0, {"loss": loss, "max_evals": 300}
        yield lambda x: np.round(mixing @ x + 1, 6) + 1e-7 * np.sin(1e9 * x[0]), x0, {"loss": loss, "max_evals": 100}
        yield lambda x: mixing @ x + 1 + 1e-2 * random.normal(size=4), x0, {"loss": loss, "max_evals": 300}
    yield lambda x: mixing @ (x - x0) + on_axes(x), x0, {"loss": "absolute"}


DRAWN = {
    "plain": "saddle_start float32_inside narrow_valley flat_directions near_wall curved_wall",
    "residuals": "raw_timestamps growth_noisy l1_fit raw_years growth_two_points",
    "active": "huge_start nan_domain few_digits near_wall",
}


def problems(seed):
    yield from odd_problems(np.random.default_rng(seed))
    for form, names in DRAWN.items():
        for name in names.split():
            yield FORMS[form](draw(name, seed, "float32" if seed % 2 else "float64"))[:3]


@pytest.mark.slow
def test_every_edge_of_both_tables_is_taken(monkeypatch):
    left = {
        (node.step, edge.fact): f"{name}: {phase.name}, {edge.fact}"
        for name, nodes in (("descent", descent.TABLE), ("constrained", constrained.NODES))
        for phase, node in nodes.items()
        for edge in node.edges
    }
    visit = table._visit

    def watched(node, context, search):
        def step(search, context):
            changed, facts = node.step(search, context)
            left.pop((node.step, next(edge.fact for edge in node.edges if facts.get(edge.fact, True))), None)
            return changed, facts

        return visit(table.Node(step, *node.edges), context, search)

    monkeypatch.setattr(table, "_visit", watched)
    for seed in range(6):  # Which run takes a rare edge depends on rounding, so they go on until none is left.
        for fun, x0, options in problems(seed):
            if left:
                with np.errstate(all="ignore"):
                    qnvar.minimize_blackbox(fun, x0, opening=False, **{"max_evals": 1200} | options)
    assert list(left.values()) == []
