import subprocess
import sys

import pytest
import torch

import vigf_torch as vt
from tests.helpers import SQUARE

NO_CUDA = not torch.cuda.is_available()


@pytest.mark.slow
@pytest.mark.parametrize(
    "device", ["sim", pytest.param("cuda", marks=pytest.mark.skipif(NO_CUDA, reason="no GPU"))]
)
def test_a_second_device_agrees_with_the_cpu(device):
    """The simulated device changes torch for good, so the checks have a process of their own."""
    command = [sys.executable, "-m", "pytest", "-q", "tests/devices/checks.py", f"--device={device}"]
    checks = subprocess.run(command, capture_output=True, text=True)
    assert checks.returncode == 0, checks.stdout + checks.stderr


@pytest.mark.slow
def test_importing_the_checks_registers_no_accelerator():
    """Beside the simulated one, autograd fails on a real GPU."""
    script = "import torch, tests.devices.checks; torch.device('sim')"
    refusal = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "device type at start of device string: sim" in refusal


@pytest.mark.parametrize(
    ("device", "message"), [("cuda:99", "CUDA"), ("gpu", "such as"), ("meta", "cannot compute")]
)
def test_a_device_that_is_not_there_is_refused_at_once(device, message):
    with pytest.raises(vt.InputError, match=message):
        vt.Campaign(SQUARE, device=device)
