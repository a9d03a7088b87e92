"""The folders in which a program's runs are made, and the record that each keeps of its run."""

import itertools
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from vigf_torch.campaign.runs import Run
from vigf_torch.support import drafts

RECORD = "vigf-run.json"
# How the errors of a program that ended well begin.
UNREAD = ("Could not read the outputs", "The command ended well")


def new_folder(runs: Path, run: Run) -> Path:
    """A later attempt never meets an earlier one's files. Nor is a repeat of a finished run taken for one."""
    runs.mkdir(parents=True, exist_ok=True)
    name = f"{run.id:04}" + "-repeat" * (run.status == "done")
    for attempt in itertools.count(1):
        with suppress(FileExistsError):
            (folder := _attempt(runs, name, attempt)).mkdir()
            break
    return folder


def write_record(folder: Path, run: Run, digests: dict[str, str], exit_code: int | None) -> None:
    record = {"inputs": run.inputs, "level": run.level, "simulator": digests, "exit_code": exit_code}
    with drafts.replacing(folder / RECORD) as file:
        file.write(json.dumps(record, indent=1).encode())


def ended_well(runs: Path, run: Run, digests: dict[str, str] | None) -> Path | None:
    """The folder of the run's last attempt, if that ended with exit code 0, under any `digests` given.

    A folder may be left from another campaign, so its inputs must be the run's.
    """
    folders = (_attempt(runs, f"{run.id:04}", attempt) for attempt in itertools.count(1))
    if not (found := list(itertools.takewhile(Path.is_dir, folders))):
        return None
    try:
        record: dict[str, Any] = json.loads((found[-1] / RECORD).read_text(encoding="utf-8"))
        is_own = record["inputs"].items() <= run.inputs.items() and record["level"] == run.level
        is_usable = is_own and record["exit_code"] == 0 and digests in (None, record["simulator"])
    except FileNotFoundError:  # The first release kept no record, so the campaign's word is taken.
        is_usable = run.by_runner and bool(run.outputs or run.dropped or (run.error or "").startswith(UNREAD))
    except (OSError, ValueError, LookupError):
        is_usable = False
    return found[-1] if is_usable else None


def _attempt(runs: Path, name: str, attempt: int) -> Path:
    return runs / (name if attempt == 1 else f"{name}.{attempt}")
