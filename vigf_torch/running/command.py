"""An outside program as a simulator."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vigf_torch.campaign.runs import Run
from vigf_torch.errors import InputError, warn
from vigf_torch.outcomes import Outputs
from vigf_torch.running import folders, gpus, identity
from vigf_torch.running.array_files import ArrayFile
from vigf_torch.running.isolation import exit_reason
from vigf_torch.running.placeholders import Placeholders
from vigf_torch.running.readout import Ending, Patterns, ReadoutError, ReportedFailureError, tail
from vigf_torch.running.task import Result, Standalone
from vigf_torch.space import Space
from vigf_torch.support.vocabulary import says_failure

STDOUT, STDERR, COMMAND = "stdout.log", "stderr.log", "command.txt"
SHOWN_LINES, SHOWN_CHARACTERS = 10, 1000


@dataclass
class Command(Standalone):
    """Runs without a shell, in a new folder each time. Its worker stops it, with all that it started.

    Attributes:
        arguments: The program and its arguments, with placeholders.
        readout: How to find the outputs, unless all are among `arrays`.
        home: The folder against which relative paths are resolved.
        runs: The folder in which each run gets its own.
        templates: The names of input files to write, with their text before it is filled.
        files: Files and folders to copy for each run.
        stdin: A file in the run's folder, to be the standard input.
        output_file: A file in the run's folder, to be read in place of the standard output.
        arrays: The outputs that have a file of their own.
    """

    arguments: Sequence[str]
    readout: Ending | Patterns | None
    home: Path
    runs: Path
    templates: Mapping[str, str] = field(default_factory=dict)
    files: Sequence[Path] = ()
    stdin: str | None = None
    output_file: str | None = None
    arrays: Mapping[str, ArrayFile] = field(default_factory=dict)

    def check(self, space: Space, here: bool, seed: int | None) -> None:
        """Refuse what would make every run fail. Unless it runs `here`, its program may be missing here."""
        example = Run(0, space.bounds[0], space.by_name(space.bounds[0]), seed=seed)
        placeholders, values = self._placeholders(example)
        texts = [*(("command", argument) for argument in self.arguments), *self.templates.items()]
        if unused := placeholders.check(texts, values):
            names = ", ".join(f"{{{name}}}" for name in unused)
            warn(f"Neither the command nor a template has {names}, so the program never sees it.")
        for name in self._written & self._given:
            raise InputError(f"output_file: {name} is also an input file. Give it another name.")
        program = self._command_line(example)[0]
        if here and self._made_for_run(program) is None and not shutil.which(program):
            if Path(program).is_file():
                raise InputError(f"command: {program} is not executable. Run chmod +x on it.")
            raise InputError(f"command: there is no program {program} in {self.home} or on the PATH.")

    def __call__(self, run: Run) -> Result:
        folder, digests = folders.new_folder(self.runs, run), self.digests()
        try:
            folders.write_record(folder, run, digests, None)
            self._write_inputs(run, folder)
            code = self._execute(self._command_line(run), folder)
        except OSError as error:
            return _failure(f"The command could not be started: {error}.", folder)
        with suppress(OSError):
            folders.write_record(folder, run, digests, code)
        return (
            _failure(f"The command ended with {exit_reason(code)}.", folder) if code else self._read(folder)
        )

    def reread(self, run: Run, unchanged: bool) -> Result | None:
        folder = folders.ended_well(self.runs, run, self.digests() if unchanged else None)
        return self._read(folder) if folder else None

    def digests(self) -> dict[str, str]:
        return {
            "the command": identity.of_text(shlex.join(self.arguments)),
            **{name: identity.of_text(text) for name, text in self.templates.items()},
            **{path.name: identity.of_path(path) for path in (*self.files, *self._scripts)},
        }

    def reading(self) -> str:
        return repr([self.readout, self.output_file, *self.arrays.items()])

    def __post_init__(self) -> None:
        words = (*self.arguments, self.stdin or "")
        self._scripts = [self.home / word for word in words if self._is_at_home(word)]

    def _read(self, folder: Path) -> Result:
        outputs: Outputs = {}
        source = self.output_file
        try:
            if self.readout:
                outputs |= self.readout.read(folder / (source or STDOUT))
            for name, array in self.arrays.items():
                source = array.file
                outputs[name] = array.read(folder, name)
            return Result(outputs)
        except ReportedFailureError as error:
            return _failure(str(error), folder)
        except FileNotFoundError:
            cause = f"{folders.UNREAD[1]}, but wrote no {source}."
        except ReadoutError as error:
            cause = f"{folders.UNREAD[0]} from {source or 'what the command printed'}: {error}."
        # A program may give up with exit code 0, but it then says so last.
        last = " ".join(line for name in (STDERR, STDOUT) for line in _lines(folder / name)[-1:])
        return _failure(cause, folder)._replace(fault=None if says_failure(last) else "unusable")

    @property
    def _given(self) -> set[str]:
        """The names that are in a run's folder when the command starts."""
        return {*self.templates, *(path.name for path in self.files)}

    @property
    def _written(self) -> set[str | None]:
        return {self.output_file, *(each.file for each in self.arrays.values())}

    def _made_for_run(self, argument: str) -> str | None:
        name = Path(argument).as_posix()
        return name if name in {*self._given, *self._written} or name.split("/")[0] in self._given else None

    def _placeholders(self, run: Run) -> tuple[Placeholders, dict[str, Any]]:
        others = {"id": run.id, "level": run.level, "study": str(self.home), "python": sys.executable}
        others["worker"] = int(os.environ.get(gpus.WORKER, 0))
        if run.seed is not None:
            others["seed"] = run.seed
        return Placeholders(run.inputs, others), {**others, **run.inputs}

    def _command_line(self, run: Run) -> list[str]:
        placeholders, values = self._placeholders(run)
        words = [placeholders.fill(argument, values) for argument in self.arguments]
        for index, word in enumerate(words):
            on_path = index == 0 and "/" not in word and shutil.which(word)
            may_be_path = index == 0 or word == self.arguments[index]  # A value is never taken for a file.
            if may_be_path and not on_path and self._is_at_home(word):
                words[index] = str(self.home / word)
        return words

    def _is_at_home(self, word: str) -> bool:
        try:
            return self._made_for_run(word) is None and (self.home / word).is_file()
        except OSError:  # An inline script is too long for a file name.
            return False

    def _write_inputs(self, run: Run, folder: Path) -> None:
        for path in self.files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        placeholders, values = self._placeholders(run)
        for name, template in self.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(_encoded(placeholders.fill(template, values)))

    def _execute(self, words: list[str], folder: Path) -> int:
        (folder / COMMAND).write_bytes(_encoded(shlex.join(words) + "\n"))
        with ExitStack() as files:
            stdout, stderr = (files.enter_context((folder / name).open("wb")) for name in (STDOUT, STDERR))
            stdin = (
                files.enter_context((folder / self.stdin).open("rb")) if self.stdin else subprocess.DEVNULL
            )
            return subprocess.run(words, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr).returncode


def _encoded(text: str) -> bytes:
    """A template in a legacy code page keeps its bytes."""
    return text.encode(errors="surrogateescape")


def _lines(path: Path) -> list[str]:
    return tail(path) if path.exists() else []


def _failure(cause: str, folder: Path) -> Result:
    """Many programs print their errors to the standard output, which is shown if the other is empty."""
    message = f"{cause} Its files are in {folder}."
    for name in (STDERR, STDOUT):
        if lines := _lines(folder / name):
            ending = "\n".join(lines[-SHOWN_LINES:])[-SHOWN_CHARACTERS:]
            return Result(None, f"{message} The end of {name}:\n{ending}")
    return Result(None, message)
