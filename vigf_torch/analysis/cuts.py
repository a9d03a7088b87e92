"""Lines and planes through the box of inputs: which inputs to vary, and the criterion there."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.analysis.evidence import Evidence, Output
from vigf_torch.campaign.settings import Settings
from vigf_torch.distributions import Distribution
from vigf_torch.errors import InputError, one_of
from vigf_torch.kinds import Input
from vigf_torch.space import NEARLY_INSIDE, Space

# A picture shows the span of so many points of the inputs' distribution, and this share more on each side.
TYPICAL_POINTS, MARGIN = 1024, 0.1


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

    def places(self, space: Space, points: np.ndarray) -> np.ndarray:
        """The columns of `n x d` points that vary here."""
        return points[:, [space.inputs.index(each) for each in self.inputs]]

    def shows(self, space: Space, points: np.ndarray) -> np.ndarray:
        """Whether each point is within its ends."""
        low, high = np.array([grid[[0, -1]] for grid in self.grids]).T
        margin = NEARLY_INSIDE * (high - low)
        places = self.places(space, points)
        return ((low - margin <= places) & (places <= high + margin)).all(axis=1)


def cut(
    settings: Settings,
    columns: Sequence[int],
    at: Mapping[str, Any] | None = None,
    reaching: np.ndarray | None = None,
) -> Cut:
    """A line along one column or a plane along two, through the `anchor` and across the `window`."""
    space, size = settings.space, 200 if len(columns) == 1 else 64
    size = max(size, *(2 * len(space.inputs[column].choices) for column in columns))
    low, high = window(space, reaching)
    diagonal = space.spread(np.linspace(low, high, size))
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


def window(space: Space, reaching: np.ndarray | None = None) -> np.ndarray:
    """The corners of the part of the unit cube where the inputs lie, and any points that it is `reaching`."""
    unit = space.cube.to_unit(typical_points(space))
    is_whole = [of.name not in space.distributions or bool(of.choices) for of in space.inputs]
    is_whole |= np.ptp(unit, axis=0) == 0
    if reaching is not None:
        unit = np.vstack([unit, space.cube.to_unit(reaching)])
    margin = MARGIN * np.ptp(unit, axis=0)
    corners = np.array([unit.min(axis=0) - margin, unit.max(axis=0) + margin])
    return np.where(is_whole, [[0.0], [1.0]], corners.clip(0, 1))


def typical_points(space: Space) -> np.ndarray:
    return Distribution(space).even_points(TYPICAL_POINTS)


def middle_in_words(space: Space) -> str:
    return "at their typical values" if space.distributions else "in the middle of their ranges"


def anchor(space: Space, at: Mapping[str, Any] | None = None) -> np.ndarray:
    """Each input's median, or a category's commonest value, but for the inputs that `at` sets."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"at: expected inputs with values, as in {{{space.names[0]!r}: 1}}, got {at!r}.")
    middle = Distribution(space).at(np.full((1, space.dim), 0.5), independent=True)[0]
    for column in space.cube.categories:
        if space.names[column] in space.distributions:
            middle[column] = np.bincount(typical_points(space)[:, column].astype(int)).argmax()
    points = space.points({**space.by_name(middle), **(at or {})}, whole=True)
    if len(points) != 1:
        raise InputError(f"at: expected one value for each input, got {at!r}.")
    return points[0]


def named_columns(space: Space, inputs: str | Sequence[str], most: int | None = None) -> list[int]:
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    if not 0 < len(set(names)) == len(names) <= (most or space.dim):
        raise InputError(f"inputs: expected 1 to {most or space.dim} different names, got {names}.")
    return [space.names.index(one_of("input", name, space.names)) for name in names]


def leading_columns(space: Space, outputs: Sequence[Output], count: int) -> list[int]:
    """All inputs if there are no more than `count`, else those that matter most to any output.

    One that the distributions hold is left out, unless a plane needs it.
    """
    held = list(Distribution(space).held)
    columns = [column for column in range(space.dim) if column not in held]
    columns += held[: max(0, min(count, 2) - len(columns))]
    if len(columns) > count and outputs:
        weight = np.max([output.indices["total"] for output in outputs], axis=0)
        columns.sort(key=lambda column: -weight[column])
    return columns[:count]


def where_runs_go(evidence: Evidence, columns: Sequence[int], at: Mapping[str, Any] | None = None) -> Cut:
    """It takes in the runs and, if there is an aim, passes through the likeliest inputs of its answer."""
    return cut(evidence.settings, columns, overlaid(evidence.likeliest, at), reaching=evidence.data.X)


def overlaid(point: Mapping[str, Any] | None, at: Any) -> Any:
    """`at` has the last word. If it is not valid, it is left for `anchor` to refuse."""
    return {**(point or {}), **(at or {})} if isinstance(at, Mapping | None) else at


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
