"""The study that `vigf init --from` writes for a table of old runs, and what it says of it."""

import json
import re
import shlex
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import counts, having, lacking
from vigf_torch.cli.exchange import results_in
from vigf_torch.cli.study import STUDY_NAME, Study
from vigf_torch.errors import InputError, warn
from vigf_torch.kinds import Input
from vigf_torch.marks import marks_of_failure
from vigf_torch.options import MAX_RESULTS_BYTES
from vigf_torch.support.vocabulary import warn_if_named_like_a_status
from vigf_torch.support.words import counted, listed
from vigf_torch.tables.files import held
from vigf_torch.tables.reader import Dialect
from vigf_torch.tables.survey import AMONG_OUTPUTS, DETERMINED, LIKE_OUTPUT, TEXT, Survey, survey

SHOWN_NAMES = 12
STUDY = """\
# Written from a table of runs, which are stored beside this file, in study.db.
# After a change to the inputs or the outputs, run `vigf revise`.

[inputs]  # scale is "linear", "log", or "int" for whole numbers
{inputs}

[simulator]
outputs = [{outputs}]
# Make further runs yourself, with `vigf ask` and `vigf tell`. For `vigf run`, add a command and a budget.
# command = ["./simulator", "{{NAME}}"]  # an input's name in braces becomes its value

[campaign]
seed = 0
{noisy}{gradients}# budget = 500  # the most runs to have, the old ones included
"""


def adopt(
    folder: Path,
    table: Path,
    outputs: Sequence[str],
    inputs: Sequence[str],
    dialect: Dialect,
    noisy: bool,
    gradients: Sequence[str],
) -> str:
    """Writes the study, records the runs, and returns what to say. A refusal leaves nothing behind."""
    path, sources = folder / STUDY_NAME, _sources(gradients)
    outputs = [*outputs, *(source for source in sources.values() if source not in outputs)]
    pairs = ", ".join(f"{_quoted(name)} = {_quoted(source)}" for name, source in sources.items())
    for each in (path, path.with_suffix(".db")):
        if each.exists() or each.is_symlink():
            raise InputError(f"{each} exists, and was left as it is. Choose another folder.")
    with held(table, MAX_RESULTS_BYTES):
        found = survey(table, outputs, inputs, dialect, optional=list(sources.values()))
        text = STUDY.format(
            inputs="\n".join(_line(of, found.units.get(of.name, "")) for of in found.inputs),
            outputs=", ".join(map(_quoted, outputs)),
            noisy="noisy = true\n" * noisy,
            gradients=f"gradients = {{ {pairs} }}  # in the order of the inputs\n" if sources else "",
        )
        study = Study(path, content=tomllib.loads(text))
        rows = results_in(table, trial := study.blank(), dialect, ids=False)
    trial.driver.record(rows, quietly=True)
    with ExitStack() as undo:
        try:
            for each in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
                each.mkdir(exist_ok=True)
                undo.callback(_remove_if_empty, each)
            for each, content in ((path, text), (study.store, "")):
                with each.open("x", encoding="utf-8") as file:
                    undo.callback(each.unlink)
                    file.write(content)
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
        (campaign := study.open(create=True)).driver.record(rows)
        undo.pop_all()
    if found.dependent:
        warn(
            f"The other inputs nearly determine {_names(found.dependent)}. An output that is taken for an "
            "input makes the emulator look far better than it is. If that is so here, begin again with "
            "--inputs."
        )
    if not inputs:
        warn_if_named_like_a_status(of.name for of in found.inputs)
    for name in campaign.data.outputs:
        for mark in marks_of_failure(campaign.data, name):
            warn(mark.message)
    lines = [
        _recorded(path, campaign, [row.outcome is not None for row in rows]),
        *_columns(found, outputs, guessed=not inputs),
        *(
            f"Took the columns of {source!r} for the derivatives of {name!r} in those inputs, in that order."
            for name, source in sources.items()
        ),
        *_advice(path, campaign),
    ]
    return "\n".join(lines)


def _sources(pairs: Sequence[str]) -> dict[str, str]:
    """From the values of --gradients."""
    sources = {}
    for pair in pairs:
        name, _, source = map(str.strip, pair.partition("="))
        if not (name and source):
            raise InputError(
                f"--gradients: expected an output and its derivatives, as in lift=dlift, got {pair!r}."
            )
        sources[name] = source
    return sources


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _quoted(name: str) -> str:
    """TOML reads JSON's strings, except that it wants DEL escaped too."""
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")


def _line(of: Input, unit: str) -> str:
    key = of.name if re.fullmatch(r"[\w-]+", of.name, re.A) else _quoted(of.name)
    if of.choices:
        return f"{key} = {{ choices = [{', '.join(map(_quoted, of.choices))}] }}"
    low, high = (repr(bound).removesuffix(".0") for bound in (of.low, of.high))
    scale = "" if of.scale == Input.scale else f', scale = "{of.scale}"'
    label = f", unit = {_quoted(unit)}" if unit else ""
    return f"{key} = {{ low = {low}, high = {high}{scale}{label} }}"


def _names(names: Sequence[str]) -> str:
    more = [f"{len(names) - SHOWN_NAMES} more"] * (len(names) > SHOWN_NAMES)
    return listed([*map(repr, names[:SHOWN_NAMES]), *more])


def _recorded(path: Path, campaign: Campaign, has_result: Sequence[bool]) -> str:
    total, tally = len(campaign.runs), counts(campaign.runs)
    text = (
        f"Wrote {path}, and recorded {counted(total, 'run')}: {tally['done']} done, {tally['failed']} failed."
    )
    if empty := has_result.count(False):
        text += f" Left out {counted(empty, 'row')} with an empty output."
    if repeats := sum(has_result) - total:
        text += f" Merged {counted(repeats, 'row')} with another row of the same run."
    if failed := having(campaign.runs, "failed"):
        text += f" The first failure is run {failed[0].id}: {failed[0].error}"
    return text


def _columns(found: Survey, outputs: Sequence[str], guessed: bool) -> Iterator[str]:
    yield f"Took {counted(len(outputs), 'output')}: {_names(outputs)}."
    yield f"Took {counted(len(found.inputs), 'input')}, with bounds that just contain the runs:"
    for each in found.inputs:
        yield f"  {each.name}: {each}"
    if found.whole:
        yield f'The runs have whole values of {_names(found.whole)}. To keep to those, set scale = "int".'
    for reason, names in found.ignored.items():
        yield f"Ignored {_names(names)}, because {'it' if len(names) == 1 else 'each'} {reason}."
    if TEXT in found.ignored:
        yield "If such text is a setting that changed the results, name it in --inputs."
    if guessed:
        advice = (
            "Check that the inputs are all that was varied, and that none is a result. To choose them "
            "yourself, begin again in a new folder with --inputs a,b."
        )
        if {LIKE_OUTPUT, AMONG_OUTPUTS, DETERMINED} & set(found.ignored):
            advice += " To emulate more columns, add them to --outputs."
        yield advice


def _advice(path: Path, campaign: Campaign) -> Iterator[str]:
    folder = shlex.quote(str(path.parent))
    yield f"To change a bound or a scale, edit {path} and run `vigf revise {folder}`."
    if short := lacking(campaign.runs, campaign.settings.initial)[0]:
        yield f"The runs are few, so `vigf ask` will fill gaps with {short} more before it adapts."
    yield f"Next, `vigf report {folder}` judges the emulator, and `vigf ask {folder} -n 8` gives new runs."
