import numpy as np
import pytest

from vigf_torch import Run
from vigf_torch.running.command import Command
from vigf_torch.running.readout import TAIL_BYTES, Ending, Patterns, ReadoutError

NAMES = ["lift", "drag"]


@pytest.fixture
def call(tmp_path):
    def call(*arguments, inputs=None, **options):
        command = Command(arguments, Ending(["y"]), tmp_path, tmp_path / "runs", **options)
        return command(Run(7, np.zeros(1), inputs or {"x": 0.1 + 0.2}))

    return call


def read(tmp_path, content, pattern=None):
    (tmp_path / "log").write_bytes(content)
    return (Patterns(NAMES, pattern) if pattern else Ending(NAMES)).read(tmp_path / "log")


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (b"step 1 2\n 1.5  -2e-3 \r\n\n", None),
        (b"20 \xb0C\n0.15D+01,-0.2-002", None),
        (b"[1.5, -0.002]", None),
        (b'{ start\n{"drag": -0.002, "note": "ok", "lift": 1.5}', None),
        (b'log\n{\n "mesh":\n  {"n": 3},\n "lift": 1.5,\n "drag": -0.002\n}\n', None),
        (b"drag = -0.002, lift: 1.5", None),
        (b"lift = 9\nlift = 1.5\ndrag = -2.0d-3\n", None),
        (b"CL 9 CD 9\n\xff CL 1.5 CD -2D-3\nbye", r"CL (\S+) CD (\S+)"),
        (b"CD -0.002\nCL 1.5\n", r"CD (?P<drag>\S+)\s+CL (?P<lift>\S+)"),
        pytest.param(
            b"CL 1.5\r\n" + b"." * 2 * TAIL_BYTES + b"\nCD -.002",
            {"lift": "^CL (.*)$", "drag": "CD (.*)"},
            id="long",
        ),
    ],
)
def test_outputs_are_found(tmp_path, content, pattern):
    assert read(tmp_path, content, pattern) == {"lift": 1.5, "drag": -0.002}


@pytest.mark.parametrize(
    ("content", "pattern", "message"),
    [
        (b"", None, "empty"),
        (b"", "(a)(b)", "empty"),
        (b"1 2 3", None, "last line, got '1 2 3'"),
        (b"1 2\nDiverged", None, "Diverged"),
        (b'{"lift": 1}', None, "no 'drag'"),
        (b'{"lift": 1, "drag": true}', None, "not a number"),
        (b"lift = 1,5 drag = 2", None, "'1,5'"),
        (b"CL ***** 1", r"CL (\S+) (\S+)", "not a number"),
        (b"bye", r"CL (\S+) (\S+)", "nothing in it matches"),
    ],
)
def test_outputs_are_never_guessed(tmp_path, content, pattern, message):
    with pytest.raises(ReadoutError, match=message):
        read(tmp_path, content, pattern)


def test_arguments_stay_text_and_keep_every_digit(call, tmp_path):
    name = """a "b"; $(c)"""
    arguments = ["$HOME; *", "--n={n}", "{id}", f"{{{name}}}"]
    result = call("printf", r"%s\n", *arguments, inputs={"n": 3, name: 0.1 + 0.2})
    assert result.value == {"y": 0.1 + 0.2}
    assert (tmp_path / "runs/0007/stdout.log").read_text().splitlines()[:3] == ["$HOME; *", "--n=3", "7"]


def test_a_template_keeps_all_but_its_placeholders(call, tmp_path):
    template = 'a { b {x}; } {other} ${x} {{x}} {{other}} {"k": {x:9.2E}} \udcb0\r\n{x}\n'
    assert call("cat", templates={"deck": template}, stdin="deck").value == {"y": 0.1 + 0.2}
    assert (tmp_path / "runs/0007/deck").read_bytes() == (
        b'a { b 0.30000000000000004; } {other} ${x} {x} {{other}} {"k":  3.00E-01}'
        b" \xb0\r\n0.30000000000000004\n"
    )


def test_files_are_found_beside_the_study_and_copied(call, tmp_path):
    (tmp_path / "go.sh").write_text("cat mesh > out; echo 9 > mesh")
    (tmp_path / "mesh").write_text("4")
    assert call("sh", "go.sh", files=[tmp_path / "mesh"], output_file="out").value == {"y": 4}
    assert (tmp_path / "mesh").read_text() == "4"


def test_a_second_attempt_never_reads_the_first_ones_output(call, tmp_path):
    first = call("sh", "-c", "echo 1 > out; seq 50 >&2; echo diverged >&2; exit 3", output_file="out")
    assert "exit code 3" in first.error
    assert first.error.endswith("49\n50\ndiverged")
    assert "\n1\n" not in first.error
    assert "wrote no out" in call("true", output_file="out").error
    assert (tmp_path / "runs/0007/out").exists()
    assert (tmp_path / "runs/0007.2/stderr.log").exists()


def test_a_crash_and_a_missing_program_are_named(call):
    assert "signal 9" in call("sh", "-c", "kill -9 $$").error
    assert "could not be started" in call("./nothing").error
