"""What becomes of a file that is written again, and of the drafts beside it."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import vigf_torch as vt
from vigf_torch.analysis.report import write_report
from vigf_torch.support import drafts

WRITER = """
import pathlib, sys
from vigf_torch.support.drafts import replacing
with replacing(pathlib.Path(sys.argv[1])) as file:
    file.write(b"new")
    print(flush=True)
    input()
"""


@pytest.fixture(scope="module")
def emulator():
    return vt.fit({"x": [0, 0.5, 1]}, [1, 2, 4], kernel="matern52")


@pytest.fixture(params=["save", "report"])
def write(request, emulator):
    if request.param == "save":
        return emulator.save
    return lambda path: write_report(vt.Campaign({"x": (0, 1)}), path)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def writer_of(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes)
    assert process.stdout.readline()
    return process


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_file_keeps_its_mode_and_its_link(write, tmp_path, mode):
    (usual := tmp_path / "usual").touch()
    path = write(tmp_path / "file")
    assert mode_of(path) == mode_of(usual)
    path.chmod(mode)
    (link := tmp_path / "link").symlink_to(path)
    write(link)
    assert (mode_of(path), link.is_symlink()) == (mode, True)


def test_a_killed_writers_draft_is_cleared_and_a_live_ones_is_not(write, tmp_path):
    (private := tmp_path / "private").write_bytes(b"old")
    private.chmod(0o600)
    (download := tmp_path / ".film.part").touch()
    with writer_of(private) as living:
        (draft,) = set(tmp_path.iterdir()) - {private, download}
        with writer_of(private) as killed:
            killed.kill()
        assert (len(list(tmp_path.iterdir())), private.read_bytes()) == (4, b"old")
        written = write(tmp_path / "other")
        assert set(tmp_path.iterdir()) == {private, download, draft, written}
        assert mode_of(draft) == 0o600
        living.communicate(b"\n")
    assert (living.returncode, private.read_bytes()) == (0, b"new")


def test_writers_in_one_folder_leave_each_other_alone(tmp_path):
    def write(number):
        with drafts.replacing(tmp_path / "file") as file:
            file.write(bytes([number]) * 100)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(100)))
    (path,) = tmp_path.iterdir()
    assert len(set(path.read_bytes())) == 1


def test_a_pipe_is_written_to_and_not_replaced(write, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write(pipe)
    assert os.read(reader, 4) in (b"PK\x03\x04", b"<!do", b"<!DO")
    os.close(reader)
    assert pipe.is_fifo()


def test_no_campaigns_file_is_written_over(write, tmp_path):
    (campaign := vt.Campaign({"x": (0, 1)}, path=tmp_path / "runs.db")).add([0.5], [1])
    with pytest.raises(vt.InputError, match="a campaign's runs"):
        write(campaign.path)
    assert len(vt.Campaign.load(campaign.path).runs) == 1
