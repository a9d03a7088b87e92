"""From the inputs and the distributions that a user states, to the space of a study."""

from collections.abc import Mapping
from typing import Any

from vigf_torch import marginals
from vigf_torch.errors import InputError
from vigf_torch.kinds import Input, parse_input
from vigf_torch.marginals import Record
from vigf_torch.space import Inputs, Space


def space_of(inputs: Inputs, distributions: Any = None) -> Space:
    """An input may have a distribution in place of its range, or beside it."""
    return _checked(_unchecked(inputs, distributions))


def revised_space(old: Space, inputs: Inputs | None, distributions: Any) -> Space:
    """What is None stays as it is. A range that a distribution stands for comes and goes with it."""
    in_place = [of.name for of in old.inputs if _stands_for_range(of, old.distributions.get(of.name))]
    if inputs is None:
        specs = {of.name: of.spec() for of in old.inputs}
        if isinstance(distributions, Mapping):
            distributions = dict(distributions)
            for name in in_place:
                if marginals.is_distribution(distributions.get(name)):
                    specs[name] = distributions.pop(name)
        inputs = specs if old.named else list(specs.values())
    new = _unchecked(inputs, distributions)
    if distributions is False:
        return _checked(new)

    def stays(of: Input) -> bool:
        return of in old.inputs if of.name in in_place else distributions is None

    kept = {of.name: old.distributions.get(of.name) for of in new.inputs if stays(of)}
    records = kept | dict(new.distributions)
    return _checked(_with(new, {name: record for name, record in records.items() if record}))


def _unchecked(inputs: Inputs, distributions: Any) -> Space:
    ranges, in_place = _ranges(inputs)
    space = Space(ranges)
    if not in_place and (distributions is None or distributions is False):
        return space
    from vigf_torch.distributions import records_of  # SciPy and pandas take a second to load.

    beside = records_of(space, distributions)
    if twice := [name for name in in_place if name in beside]:
        raise InputError(f"{twice[0]} has a distribution in inputs, and another in distributions. Give one.")
    return _with(space, records_of(space, in_place) | beside)


def _ranges(inputs: Inputs) -> tuple[Inputs, dict[str, Any]]:
    """The inputs with a range in place of each distribution, and those distributions by name."""
    if not isinstance(inputs, Mapping | list | tuple):
        return inputs, {}
    is_named = isinstance(inputs, Mapping)
    specs = dict(inputs) if is_named else {f"x{place}": spec for place, spec in enumerate(inputs)}
    in_place = {name: spec for name, spec in specs.items() if marginals.is_distribution(spec)}
    specs |= {name: marginals.range_of(name, distribution) for name, distribution in in_place.items()}
    return (specs if is_named else list(specs.values())) if in_place else inputs, in_place


def _stands_for_range(of: Input, record: Record | None) -> bool:
    if record is None or not marginals.is_distribution(distribution := marginals.from_record(record)):
        return False
    return of == parse_input(of.name, marginals.range_of(of.name, distribution))


def _with(space: Space, records: Mapping[str, Record]) -> Space:
    in_order = {name: records[name] for name in space.names if name in records}
    return Space.from_record(space.record() | {"distributions": in_order})


def _checked(space: Space) -> Space:
    if space.distributions:
        from vigf_torch.distributions import check_for_a_study

        check_for_a_study(space)
    return space
