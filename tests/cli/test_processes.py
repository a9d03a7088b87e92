"""What shows only when `vigf` is a process of its own."""

import os
import signal
import subprocess
import sys

import pytest

from tests.running.simulators import PATIENCE, all_dead, hung, until

VIGF = [sys.executable, "-m", "vigf_torch"]
X = "[inputs]\nx = { low = 0, high = 1 }\n"
QUICK = '[campaign]\nkernel = "paper"\nbudget = 3\n'
# Run 1 starts a child and an orphan, says who they are, and waits.
HANG = """
if [ $1 = 1 ] && [ ! -e "$3/mended" ]; then
    sleep 300 &
    touch "$3/hung-$$-$!-$(sleep 300 >/dev/null & echo $!)"
    wait
fi
echo $2
"""
HANGING = f'{X}[simulator]\ncommand = "sh hang.sh {{id}} {{x}} {{study}}"\n{QUICK}'


def test_help_tell_and_runs_load_no_torch_and_print_utf8_in_any_locale(vigf):
    vigf.write("study.toml", '[inputs]\n"Δp" = [0, 1]\n[campaign]\ndevice = "cpu"\nfeasible = "torch:rand"')
    ascii_locale = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for words in (["--help"], ["tell", vigf.study, "-"], ["runs", vigf.study]):
        command = [sys.executable, "-X", "importtime", *VIGF[1:], *words]
        done = subprocess.run(
            command, input="Δp,y\n0.5,1".encode(), capture_output=True, env=ascii_locale, check=True
        )
        assert b" click\n" in done.stderr
        assert b" torch" not in done.stderr
    assert done.stdout.decode() == "id,status,Δp,y,error\n0,done,0.5,1.0,\n"


def test_a_closed_pipe_is_quiet(vigf):
    vigf.write("study.toml", X)
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*VIGF, "runs", vigf.study], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
def test_the_users_prints_stay_out_of_the_data(vigf):
    vigf.write("study.toml", X + '[campaign]\nfeasible = "loud:ok"')
    vigf.write(
        "loud.py", "import ctypes\nprint('Python')\nctypes.CDLL(None).puts(b'C')\ndef ok(x): return True"
    )
    done = subprocess.run([*VIGF, "ask", vigf.study], capture_output=True, text=True, check=True)
    assert [line[:2] for line in done.stdout.splitlines()] == ["id", "0,"]
    assert done.stderr.split() == ["Python", "C"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_command_with_its_children_and_says_how_to_resume(vigf, number):
    vigf.write("study.toml", HANGING)
    vigf.write("hang.sh", HANG)
    with subprocess.Popen(
        [*VIGF, "run", vigf.study],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
    ) as process:
        until(lambda: hung(vigf.folder))
        process.send_signal(number)
        message = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 128 + number
    assert "To resume" in message
    assert "Traceback" not in message
    until(lambda: all_dead(vigf.folder))
    vigf.write("mended", "")
    assert "3 done" in vigf("run").stderr


@pytest.mark.slow
def test_a_timeout_stops_the_command_with_its_children(vigf):
    vigf.write("study.toml", HANGING + "timeout = 2")
    vigf.write("hang.sh", HANG)
    assert "run 1: Timed out after 2 s" in vigf("run").stderr
    until(lambda: all_dead(vigf.folder))
