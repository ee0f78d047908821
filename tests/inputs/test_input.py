"""Bad input gets an error that names its cause."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from tests.helpers import rosenbrock


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        ({"x0": []}, ValueError, "x0 must hold at least one"),
        ({"x0": [[1, 2], [3]]}, ValueError, "x0 must be rectangular"),
        ({"x0": [1j, 2]}, TypeError, "x0 must be real"),
        ({"x0": "ab"}, TypeError, "x0 must hold real numbers"),
        ({"x0": [1, np.nan]}, ValueError, r"x\[1\] is nan"),
        ({"x0": jnp.ones(2, jnp.bfloat16)}, TypeError, "Cast it to float32"),
        ({"x0": np.ones(100_000)}, ValueError, r"limit of 2000.*Subspace.*Sweep\(max_size=100000\)"),
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: x}, ValueError, r"must return a scalar.*\(2,\)"),
        ({"fun": lambda x: (x[0], x[1])}, TypeError, "returned tuple"),
        ({"fun": lambda x: jnp.fft.fft(x)[0]}, TypeError, "complex"),
        ({"fun": lambda x: np.linalg.norm(np.asarray(x))}, TypeError, "minimize_blackbox"),
        ({"bounds": [(0, 1), (2, 3)]}, ValueError, r"lower=\[0, 1\].*lower=\[0, 2\]"),
        ({"bounds": [(0, 1)] * 3}, ValueError, r"Bounds\(\*zip"),
        ({"bounds": (np.zeros(3), 1)}, ValueError, r"bounds.lower.*\(2,\)"),
        ({"bounds": (np.nan, 1)}, ValueError, "lower nan"),
        ({"x0": {"a": np.ones(2)}, "bounds": (0, {"a": [1, -1]})}, ValueError, r"x\['a'\]\[1\]"),
        ({"x0": {"a": np.ones(2)}, "bounds": (0, {"b": 1})}, ValueError, "structure of x0"),
        ({"max_evals": 0}, ValueError, "max_evals"),
        ({"max_evals": 2.5}, ValueError, "max_evals"),
        ({"ftol": -1}, ValueError, "ftol"),
        ({"xtol": "tight"}, TypeError, "xtol"),
        ({"scale": [1, 0]}, ValueError, "scale must be positive"),
        ({"history": True}, ValueError, "history must be an integer"),
        ({"method": "sweep"}, TypeError, "method must be"),
        ({"constraints": jnp.sum}, TypeError, r"Constraint\(c, lower=0\)"),
        ({"constraints": qnvar.Constraint(jnp.sum)}, ValueError, r"constraints\[0\] has no limit"),
        ({"constraints": qnvar.Constraint(jnp.sin, [0, 2], 1)}, ValueError, "entry 1 has lower 2"),
        ({"constraints": qnvar.Constraint(jnp.sin, np.zeros(3))}, ValueError, "lower limit of constraints"),
        ({"constraints": qnvar.Constraint(lower=0)}, TypeError, r"must return \(value, c\)"),
        ({"constraints": qnvar.LinearConstraint([1, 1, 1], 0)}, ValueError, "each of the 2 variables"),
        ({"constraints": {"type": "less", "fun": jnp.sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": qnvar.Constraint(jnp.sum, 0), "method": qnvar.Subspace()}, ValueError, "no constraints"),
        ({"loss": "linear"}, ValueError, "'linear' is 'squares'"),
        ({"workers": 2}, TypeError, "belongs to minimize_blackbox"),
        ({"maxfev": 9}, TypeError, "Did you mean 'max_evals'"),
    ],
)
def test_error_names_the_cause(call, error, words):
    with pytest.raises(error, match=words):
        qnvar.minimize(**({"fun": rosenbrock, "x0": [0.0, 0.0]} | call))


@pytest.mark.parametrize("front_end", [qnvar.minimize_blackbox, qnvar.AskTell, qnvar.minimize, qnvar.minimize_batch])
def test_a_front_ends_own_options_are_suggested(front_end):
    arguments = [[[0.0]]] if front_end is qnvar.AskTell else [rosenbrock, [[0.0]]]
    for option in inspect.signature(front_end).parameters.values():
        if option.kind == option.KEYWORD_ONLY:
            with pytest.raises(TypeError, match=f"Did you mean '{option.name}'"):
                front_end(*arguments, **{option.name[:-1]: 2})


def test_size_limit_can_be_raised():
    assert qnvar.make_solver(np.ones(2001), method=qnvar.Sweep(max_size=2001)).layout.size == 2001
