"""The time to compile follows the count of equations, so that count may not creep. It is that of JAX 0.10."""

import jax
import numpy as np
import pytest

from bench.equations import KINDS, count_equations

CAPS = {  # Confirmed, and unconfirmed.
    "Plain": (5800, 3700),
    "In a box": (6450, 4200),
    "Least squares": (7500, 3300),
    "Absolute values": (7800, 3500),
    "Constrained": (11900, 9300),
    "A fit with linear rows": (15200, 12550),
}


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="Other versions of JAX count differently.")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_program_keeps_to_its_cap(kind):
    counts = [count_equations(kind, confirm).total() for confirm in (True, False)]
    np.testing.assert_array_less(counts, CAPS[kind])
    np.testing.assert_array_less(0.9 * np.array(CAPS[kind]), counts, "The program has shrunk. Lower its cap.")
