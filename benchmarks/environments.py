"""The virtual environment of the peers whose requirements are kept apart from ours."""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PEERS = ROOT / ".venv-peers"
REQUIREMENTS = ROOT / "benchmarks" / "requirements-peers.txt"


def peers_python() -> Path:
    """The peers' interpreter. Its environment is built first if it is missing, unfinished or out of date."""
    python = PEERS / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    installed = PEERS / REQUIREMENTS.name
    wanted = REQUIREMENTS.read_text()
    if not (python.exists() and installed.exists() and installed.read_text() == wanted):
        print(f"Installing the peers into {PEERS.name}", file=sys.stderr)
        venv.create(PEERS, with_pip=True, symlinks=sys.platform != "win32")
        subprocess.run([python, "-m", "pip", "install", "-qr", REQUIREMENTS], check=True, stdout=sys.stderr)
        installed.write_text(wanted)
    return python
