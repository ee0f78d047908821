"""Starts spread over several devices, and over two processes."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import run

SPREAD = [sys.executable, "-m", "tests.devices.spread"]
# Gloo listens wherever the host name resolves, so the processes get a network and a host name of their own.
ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--uts", "sh", "-ec"]
LOOPBACK = "ip link set lo up; hostname localhost"


def test_four_devices_need_no_collective_in_the_loop():
    assert "checked 36" in run(SPREAD)


@pytest.mark.slow
def test_two_processes_share_a_number_of_starts_that_does_not_divide():
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, LOOPBACK], capture_output=True).returncode:
        pytest.skip("a network namespace with only loopback cannot be made here")
    assert run([*ISOLATED, f'{LOOPBACK}; "$@" 0 & "$@" 1; wait $!', "sh", *SPREAD]).count("checked 37") == 2
