"""Where methods run: the peers' own virtual environment, and earlier commits of vigf-torch."""

import io
import shutil
import subprocess
import sys
import threading
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PEERS = ROOT / ".venv-peers"
REQUIREMENTS = ROOT / "benchmarks" / "methods" / "requirements-peers.txt"
_BUILDING = threading.Lock()


def checked_out(commit: str | None, folder: Path) -> Path:
    """A root from which these benchmarks measure the package as it was at a commit, or else as it is."""
    if commit is None:
        return ROOT
    archive = subprocess.check_output(["git", "archive", "--format=zip", commit, "vigf_torch"], cwd=ROOT)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder / commit)
    for name in ("benchmarks", "examples"):
        shutil.copytree(ROOT / name, folder / commit / name, dirs_exist_ok=True)
    return folder / commit


def peers_python() -> Path:
    """The peers' interpreter. Its environment is built first if it is missing, unfinished or out of date."""
    with _BUILDING:
        return _built()


def _built() -> Path:
    python = PEERS / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    installed = PEERS / REQUIREMENTS.name
    wanted = REQUIREMENTS.read_text()
    if not (python.exists() and installed.exists() and installed.read_text() == wanted):
        print(f"Installing the peers into {PEERS.name}", file=sys.stderr)
        venv.create(PEERS, with_pip=True, symlinks=sys.platform != "win32")
        subprocess.run([python, "-m", "pip", "install", "-qr", REQUIREMENTS], check=True, stdout=sys.stderr)
        installed.write_text(wanted)
    return python
