import subprocess
import sys

import pytest

import vigf_torch as vt


def test_every_export_exists():
    assert all(getattr(vt, name).__doc__ for name in vt.__all__)
    with pytest.raises(AttributeError, match="Krigging"):
        _ = vt.Krigging


def test_recording_runs_loads_no_torch():
    code = (
        "import sys, vigf_torch as vt; vt.Campaign([(0, 1)]).add([0.5], [1]); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
