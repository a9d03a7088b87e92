"""Lines and planes through the box of inputs: which inputs to vary, and the criterion there."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.analysis.evidence import Evidence, Output
from vigf_torch.campaign.settings import Settings
from vigf_torch.errors import InputError, one_of
from vigf_torch.kinds import Input
from vigf_torch.space import Space


class Cut(NamedTuple):
    """A grid over some inputs, with the others held.

    Attributes:
        inputs: Those that vary.
        grids: The values of each.
        points: `n x d`, with the first input varying fastest.
        allowed: Which of them are not known to be infeasible.
        units: By the inputs' names.
    """

    inputs: list[Input]
    grids: list[np.ndarray]
    points: np.ndarray
    allowed: np.ndarray
    units: Mapping[str, str]


def cut(settings: Settings, columns: Sequence[int], at: Mapping[str, Any] | None = None) -> Cut:
    """A line along one column or a plane along two, through `at`, or else the middle of the box."""
    space, size = settings.space, 200 if len(columns) == 1 else 64
    size = max(size, *(2 * len(space.inputs[column].choices) for column in columns))
    diagonal = space.spread(np.linspace(np.zeros(space.dim), 1, size))
    grids = [np.unique(diagonal[:, column]) for column in columns]
    mesh = np.stack(np.meshgrid(*grids), axis=-1).reshape(-1, len(columns))
    points = np.tile(anchor(space, at), (len(mesh), 1))
    points[:, columns] = mesh
    return Cut(
        [space.inputs[column] for column in columns],
        grids,
        points,
        _allowed(settings, points),
        settings.units,
    )


def anchor(space: Space, at: Mapping[str, Any] | None = None) -> np.ndarray:
    """The middle of the box, but for the inputs that `at` sets."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"at: expected inputs with values, as in {{{space.names[0]!r}: 1}}, got {at!r}.")
    middle = space.by_name(space.spread(np.full(space.dim, 0.5)))
    points = space.points({**middle, **(at or {})}, whole=True)
    if len(points) != 1:
        raise InputError(f"at: expected one value for each input, got {at!r}.")
    return points[0]


def named_columns(space: Space, inputs: str | Sequence[str], most: int | None = None) -> list[int]:
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    if not 0 < len(set(names)) == len(names) <= (most or space.dim):
        raise InputError(f"inputs: expected 1 to {most or space.dim} different names, got {names}.")
    return [space.names.index(one_of("input", name, space.names)) for name in names]


def leading_columns(space: Space, outputs: Sequence[Output], count: int) -> list[int]:
    """All inputs if there are no more than `count`, else those that matter most to any output."""
    if space.dim <= count or not outputs:
        return list(range(min(count, space.dim)))
    weight = np.max([output.indices["total"] for output in outputs], axis=0)
    return np.argsort(-weight, kind="stable")[:count].tolist()


def relative_criterion(evidence: Evidence, through: Cut, level: int) -> np.ndarray:
    """The criterion over its largest value on the cut. It is NaN where no run is allowed."""
    evidence.data.require(2)
    evidence.data.require_every_level()
    logarithm = evidence.log_criterion(through.points, level)
    peak = logarithm.max(where=through.allowed & np.isfinite(logarithm), initial=np.finfo(float).min)
    return np.exp(np.where(through.allowed, logarithm, np.nan) - peak)


def _allowed(settings: Settings, points: np.ndarray) -> np.ndarray:
    test = settings.given_feasible  # One that was not given again is no reason to refuse a picture.
    return np.ones(len(points), bool) if test is None else settings.space.passing(test, points)
