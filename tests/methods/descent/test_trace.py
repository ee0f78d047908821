"""A trace says what a run did, and on what evidence it ended."""

import jax
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax import Event
from tests.helpers import rosenbrock, solve

START = np.array([-1.2, 1.0])


def events_of(result):
    return [Event(event) for event in np.asarray(result.trace.event) if event]


def bowl(x):
    return 1 + (x[0] - 1) ** 2 + 3 * (x[1] - x[0]) ** 2


@pytest.mark.parametrize(
    ("fun", "before", "last"),
    [
        (bowl, Event.SURVEY, Event.PARABOLA),
        (lambda x: 1 + abs(x[0] - 1) + 3 * abs(x[1] - x[0]), Event.KICK, Event.RETURNED),
        (lambda x: 1 + (x[0] + x[1] - 1) ** 2, Event.SURVEY, Event.RETURNED),
        (lambda x: abs(x[0] - 1) + 3 * abs(x[1] - x[0]), Event.SETTLED, Event.ZERO),
        (lambda x: 1.0, Event.NO_RETURN, Event.UNCONFIRMED),
        (lambda x: x[0], Event.STEP, Event.ESCAPED),
    ],
)
def test_the_last_event_names_the_evidence(fun, before, last):
    events = events_of(solve(fun, START, trace=400, opening=False))
    assert events[0] == Event.CALIBRATED
    assert before in events
    assert events[-1] == last


def test_a_spent_budget_is_the_last_event_and_the_table_is_printed():
    result = solve(bowl, START, trace=400, max_evals=15)
    lines = str(result.trace).splitlines()
    assert len(lines) == 1 + len(events_of(result))
    assert lines[-1].split()[0] == "15"
    assert lines[-1].endswith(Event.BUDGET.message)


@pytest.mark.slow
def test_a_short_trace_of_a_batch_keeps_the_last_event():
    runs = qnvar.minimize_batch(rosenbrock, np.stack([START, -START]), trace=3)
    np.testing.assert_array_equal(runs.trace.event, [[Event.CALIBRATED, Event.STEP, Event.PARABOLA]] * 2)
    np.testing.assert_array_equal(runs.trace.num_evals[:, -1], runs.num_evals)
    assert jax.eval_shape(lambda x: qnvar.minimize(rosenbrock, x), START).trace is None


@pytest.mark.slow
def test_beyond_max_surveyed_a_second_descent_confirms():
    result = solve(bowl, START, trace=400, method=qnvar.Sweep(max_surveyed=1))
    assert result.success
    assert Event.SURVEY not in events_of(result)
    assert Event.KICK in events_of(result)


def test_every_event_has_words():
    assert all(event.message for event in Event if event != Event.NONE)
