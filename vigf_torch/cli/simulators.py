"""Turns a study's [simulator] table into something that can be run."""

from collections.abc import Sequence
from pathlib import Path, PurePath

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.cli import functions
from vigf_torch.cli.schema import Program
from vigf_torch.cli.study import Study
from vigf_torch.errors import InputError, one_of
from vigf_torch.options import MAX_TEMPLATE_BYTES
from vigf_torch.running.array_files import ArrayFile
from vigf_torch.running.command import Command
from vigf_torch.running.readout import Ending, Patterns
from vigf_torch.running.task import Standalone
from vigf_torch.tables.files import read_text


def simulators_of(study: Study, campaign: Campaign, to_run: bool = True) -> list[Standalone]:
    """One for each level, checked as far as it can be without a run."""
    shared = study.file.simulator
    tables: dict[str, Program] = {
        f"simulator.levels[{index}]": level for index, level in enumerate(shared.levels)
    }
    with study.blamed():
        if campaign.settings.levels != (len(tables) or 1):
            raise InputError("campaign.levels: to run them, give each level a [[simulator.levels]] table.")
        return [
            _simulator(
                key, _inheriting(table, shared), study, campaign, to_run and study.file.cluster is None
            )
            for key, table in (tables or {"simulator": shared}).items()
        ]


def _inheriting(own: Program, shared: Program) -> Program:
    """A level takes from [simulator] the keys that it does not set."""
    inherited = {} if own.function else shared.given()
    if own.command:
        inherited.pop("function", None)
    keys = inherited | own.given()
    return Program.model_construct(**{key: keys[key] for key in Program.model_fields if key in keys})


def _simulator(key: str, program: Program, study: Study, campaign: Campaign, here: bool) -> Standalone:
    """Unless it is to run `here`, it may need programs and modules that we lack."""
    revisions = (change.old for change in reversed(campaign.history()) if change.action == "revise")
    former = [old["outputs"] for old in revisions if old.get("outputs")]
    if program.function is None:
        if program.command is None:
            raise InputError(
                f"{key} has no command or function. Add one, or run the simulator yourself with ask and tell."
            )
        command = _command(key, program, study, study.outputs or campaign.outputs, former)
        command.check(campaign.settings.space, here, campaign.settings.seed_of(0))
        return command
    if others := sorted(program.model_fields_set - {"function"}):
        raise InputError(f"{key} has both function and {others[0]}, which is for a program. Remove one.")
    if here:
        functions.checked(
            f"{key}.function",
            program.function,
            study.home,
            list(study.inputs),
            campaign.settings.modelling.noisy,
        )
    return functions.Function(program.function, study.home, study.outputs, former)


def _command(
    key: str, program: Program, study: Study, outputs: Sequence[str], former: list[list[str]]
) -> Command:
    arrays = {
        one_of(f"output in {key}.arrays:", name, outputs): ArrayFile(own.file, own.column)
        for name, own in program.arrays.items()
    }
    if (program.output_file or "").endswith(".npy") and len(outputs) == 1:
        arrays = {outputs[0]: ArrayFile(str(program.output_file))}
    for name in (*program.template, program.output_file or "", *(each.file for each in arrays.values())):
        if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
            raise InputError(f"{key}: {name} must be a name inside the run's folder, or runs would share it.")
    templates = {
        name: read_text(_existing(f"{key}.template", study, source), MAX_TEMPLATE_BYTES, newline="")
        for name, source in program.template.items()
    }
    files = [_existing(f"{key}.files", study, name) for name in program.files]
    if any(study.run_folders.resolve().is_relative_to(path.resolve()) for path in files):
        raise InputError(f"{key}.files: a run cannot copy the folder that it is in. Name the files.")
    stdin = program.stdin
    if stdin and stdin not in (*templates, *(path.name for path in files)):
        stdin = str(_existing(f"{key}.stdin", study, stdin))
    rest, *former = ([name for name in each if name not in arrays] for each in (outputs, *former))
    readout = (
        None
        if not rest
        else Ending(rest, former)
        if program.pattern is None
        else Patterns(rest, program.pattern)
    )
    return Command(
        program.command or [],
        readout,
        study.home,
        study.run_folders,
        templates,
        files,
        stdin,
        program.output_file,
        arrays,
    )


def _existing(key: str, study: Study, name: str) -> Path:
    if not (path := study.home / name).exists():
        raise InputError(f"{key}: there is no {name} in {study.home}.")
    return path
