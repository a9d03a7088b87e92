"""Where methods run: the peers' own virtual environments, and earlier commits of vigf-torch."""

import io
import shutil
import subprocess
import sys
import threading
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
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


def peers_python(group: str = "peers") -> Path:
    """The interpreter of a group of peers. Its environment is built first, if it needs to be."""
    with _BUILDING:
        return _built(ROOT / f".venv-{group}", ROOT / "benchmarks" / "methods" / f"requirements-{group}.txt")


def _built(folder: Path, requirements: Path) -> Path:
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    installed = folder / requirements.name
    wanted = requirements.read_text()
    if not (python.exists() and installed.exists() and installed.read_text() == wanted):
        print(f"Installing the peers into {folder.name}", file=sys.stderr)
        venv.create(folder, with_pip=True, symlinks=sys.platform != "win32")
        subprocess.run([python, "-m", "pip", "install", "-qr", requirements], check=True, stdout=sys.stderr)
        installed.write_text(wanted)
    return python
