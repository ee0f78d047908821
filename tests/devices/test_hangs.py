"""Batches that fill every core return, and Ctrl-C is heard."""

import pytest

from tests.helpers import run_module

pytestmark = [pytest.mark.slow, pytest.mark.portable]


@pytest.mark.parametrize(("case", "repeats"), [("mesh", 5), ("threads", 24), ("mesh_of_factorisations", 2)])
def test_a_crowd_of_batches_returns(case, repeats):
    assert f"returned {repeats}" in run_module("tests.devices.crowd", case, str(repeats))


def test_ctrl_c_stops_a_run_and_keeps_its_best_point():
    assert "stopped" in run_module("tests.devices.interrupt")
