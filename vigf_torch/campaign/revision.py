"""Changes to a campaign's settings, and how they are put into words."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from vigf_torch import aims, marginals
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import USUAL, Run, having
from vigf_torch.campaign.settings import FIXED, OUTPUT_KEYS, Settings
from vigf_torch.coordinates import Coordinates, names_in, shape_of
from vigf_torch.errors import InputError, is_number, one_of, warn
from vigf_torch.gradients import Sources
from vigf_torch.kinds import Category, Input, from_row
from vigf_torch.options import MAX_OUTPUTS, check_count, check_kernel, checked_units
from vigf_torch.outcomes import check_errors
from vigf_torch.space import Space
from vigf_torch.stated import revised_space
from vigf_torch.support.words import counted, some


def revise(ledger: Ledger, given: Mapping[str, Any], held: Any) -> None:
    """Take up the arguments of `Campaign.revise` that were `given`, while the ledger is being written."""
    old, modelling = ledger.settings, ledger.settings.modelling
    record = (before := record_of(ledger)) | {
        key: given[key] for key in ("criterion", "units", "coordinates") if key in given
    }
    if "inputs" in given or "distributions" in given:
        record |= revised_space(old.space, given.get("inputs"), given.get("distributions")).record()
    if "aim" in given:
        record["aim"] = aims.record_of(aims.checked_aim(given["aim"]))
    modelling = modelling.changed(**{key: given[key] for key in modelling.record() if key in given})
    sources = list(modelling.gradients.values())
    if "outputs" not in given and (unused := set(old.sources.names) - set(sources)) and record["outputs"]:
        given = {**given, "outputs": [name for name in record["outputs"] if name not in unused]}
    if "outputs" in given:
        record |= _outputs(ledger, given["outputs"], sources)
    if record["outputs"]:
        check_errors(modelling.errors, _shapes(ledger, record["outputs"], {}))
    feasible = given.get("feasible", old.given_feasible)
    if feasible is False:
        feasible = None
        record["constrained"] = False
    new = Settings.from_record(
        record | modelling.record(), modelling.kernel_object, modelling.device, feasible
    )
    check_kernel(modelling.kernel_object, new.space.dim)
    if record["outputs"]:  # The runs' derivatives are still those of the old inputs.
        results = [name for name in record["outputs"] if name not in sources]
        stored = {name: shape for name, shape in ledger.expected.shapes.items() if name in sources}
        Sources.of(modelling.gradients, old.space).check(_shapes(ledger, results, {}) | stored)
    if not ("outputs" in given or old.outputs.names):  # The first result may have yet to name them.
        new.outputs = old.outputs
    held = _checked_held(old.space, new.space, held, is_needed=bool(ledger.runs))
    _check_categories(old.space, new.space, ledger.runs)
    check_scales(new.space, having(ledger.runs, *USUAL))
    if "units" in given and record["outputs"]:
        axes = names_in({**ledger.coordinates, **new.coordinates})
        checked_units(new.units, (*new.space.names, *record["outputs"], *axes))
    if {"coordinates", "output_bounds"} & set(given) and record["outputs"]:
        for misfit in new.misfits(_shapes(ledger, record["outputs"], new.coordinates)):
            raise InputError(misfit)
    after = new.record() | {key: record[key] for key in OUTPUT_KEYS} | ({"held": held} if held else {})
    if "kernel" in given and modelling.kernel_object is not old.modelling.kernel_object is not None:
        after["kernel object"] = repr(modelling.kernel_object)
    if ledger.log("revise", None, before, after):
        ledger.settle(new, held)
        if sources and old.space.names != new.space.names:
            warn(
                f"From now on, give the derivatives in the order {some(new.sources.ordered)}. Those of the "
                "runs so far have been moved to suit."
            )
        if "aim" in given or "outputs" in given:
            aims.check_outputs(new.aim, ledger.data)
        if outside := int((~ledger.data.inside).sum()) * ("inputs" in ledger.history[-1].new):
            warn(
                f"The bounds leave out {counted(outside, 'run')}. Those still help the fit, but not its "
                "verdict."
            )
    else:
        ledger.settings = new


def record_of(ledger: Ledger) -> dict[str, Any]:
    """The settings, with the outputs' names however they came by them."""
    return ledger.settings.record() | {"outputs": list(ledger.expected.names)}


def check_scales(space: Space, runs: Iterable[Run]) -> None:
    for run in runs:
        if refusal := space.refusal(run.inputs):
            raise InputError(
                f"{refusal} in run {run.id}. Such a run must be excluded, or cancelled if it is pending."
            )


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """A clause for each setting in which two records differ."""
    was, now = ({row[0]: from_row(row) for row in each.get("inputs", [])} for each in (old, new))
    for name, each in now.items():
        if name not in was:
            yield f"the input {name} is new ({each})"
        elif each != was[name]:
            yield f"{name} goes from ({was[name]}) to ({each})"
    yield from (f"the input {name} is gone" for name in was if name not in now)
    if list(was) != list(now) and set(was) == set(now):
        yield "the inputs have another order"
    yield from _differences_of_question(old, new)
    before, after = old.get("outputs", []), new.get("outputs", [])
    yield from (f"the output {name} is new" for name in after if name not in before)
    yield from (f"the output {name} is dropped" for name in before if name not in after)
    if before != after and set(before) == set(after):
        yield "the outputs have another order"
    for key in ("units", "coordinates", "output_bounds", "gradients"):
        if (old.get(key) or {}) != (new.get(key) or {}):
            yield f"the {key} differ"
    if old.get("constrained") and not new.get("constrained"):
        yield "the feasibility test is removed"
    for key in ("criterion", "kernel", "transform", "noisy", *FIXED):
        if old.get(key) != new.get(key):
            yield f"{key} goes from {old.get(key)} to {new.get(key)}".replace("None", "none")


def _shapes(ledger: Ledger, outputs: Sequence[str], coordinates: Coordinates) -> dict[str, tuple[int, ...]]:
    """An output that no run has yet is taken to fit its coordinates."""
    return {name: ledger.expected.shapes.get(name, shape_of(coordinates.get(name, ()))) for name in outputs}


def _differences_of_question(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    was, now = old.get("distributions") or {}, new.get("distributions") or {}
    for name, record in now.items():
        if record != was.get(name):
            yield f"the distribution of {name} becomes {marginals.in_words(record)}"
    yield from (f"the distribution of {name} is removed" for name in was if name not in now)
    aim = aims.from_record(new.get("aim") or [])
    if aim != aims.from_record(old.get("aim") or []):
        yield f"the aim becomes {aims.question(aim)}" if aim else "the aim is removed"


def _check_categories(old: Space, new: Space, runs: Sequence[Run]) -> None:
    """No run is ever erased, so each must keep a value that it can have."""
    was = {each.name: each for each in old.inputs}
    for each in (
        each for each in new.inputs if each.name in was and Category in (type(each), type(was[each.name]))
    ):
        if lost := [
            run
            for run in runs
            if type(each) is not type(was[each.name]) or run.inputs[each.name] not in each.choices
        ]:
            raise InputError(
                f"{each.name} cannot become {each}, since run {lost[0].id} has "
                f"{lost[0].inputs[each.name]!r}. To make no more runs with a value, keep it, and rule it out "
                "with feasible."
            )


def _held_value(of: Input, value: Any) -> Any:
    if type(of) is Category:
        return of.choices[of.place_of(value)]
    if not is_number(value) or of.refuses(value, as_run=True):
        raise InputError(f"held: {of.name}: {of.rule or 'expected a finite number'}, got {value!r}.")
    return float(value)


def _outputs(ledger: Ledger, names: Any, sources: Sequence[str]) -> dict[str, list[str]]:
    names = [names] if isinstance(names, str) else names
    is_names = isinstance(names, Sequence) and all(isinstance(name, str) and name.strip() for name in names)
    if not is_names or not 0 < len(set(names)) == len(names):
        raise InputError(f"outputs: expected the names of all outputs to keep, each once, got {names!r}.")
    check_count("outputs", len(names), MAX_OUTPUTS)
    old = ledger.expected
    known = [*old.required, *sources]
    added = [name for name in names if name not in known] if ledger.runs and old.names else []
    dropped = [name for name in (*old.dropped, *old.names) if name not in (*names, *sources)]
    return dict(zip(OUTPUT_KEYS, (list(names), added, dropped), strict=True))


def _checked_held(old: Space, new: Space, held: Any, is_needed: bool) -> dict[str, Any]:
    added = [each for each in new.inputs if each.name not in old.names]
    if is_needed and (gone := [name for name in old.names if name not in new.names]):
        raise InputError(
            f"inputs: {some(gone)} cannot be dropped or renamed, since the runs depend on it. Give all "
            "inputs. To hold one nearly fixed, narrow its bounds."
        )
    if not isinstance(held := {} if held is None else held, Mapping):
        raise InputError(f"held: expected new inputs with numbers, as in {{'load': 1000}}, got {held!r}.")
    for name in held:
        if one_of("input in held:", name, new.names) in old.names:
            raise InputError(f"held: {name} is not a new input, and the runs have their own values of it.")
    for each in added:
        if each.name not in held and is_needed:
            raise InputError(
                f"{each.name} is a new input. Say what it was in the runs so far, with "
                f"held={{{each.name!r}: ...}} or, on the command line, --held {each.name}=VALUE."
            )
    return {each.name: _held_value(each, held[each.name]) for each in added if each.name in held}
