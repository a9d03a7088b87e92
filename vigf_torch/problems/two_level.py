"""The four two-level problems of Mohammadi and Challenor's appendix, each as `(coarse, fine)`."""

from collections.abc import Callable

import numpy as np

from vigf_torch.problems.paper import park
from vigf_torch.problems.problem import Array, Problem


def _park_coarse(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    return (1 + np.sin(x1) / 10) * park.formula(x1, x2, x3, x4) - 2 * x1 + x2**2 + x3**2 + 0.5


def _currin(x1: Array, x2: Array) -> Array:
    """Currin's function. On the face x₂ = 0 its first factor has its limit, 1."""
    decay = 1 - np.exp(-0.5 / np.maximum(x2, 1e-300))
    return decay * np.polyval([2300, 1900, 2092, 60], x1) / np.polyval([100, 500, 4, 20], x1)


def _currin_coarse(x1: Array, x2: Array) -> Array:
    """The mean of Currin's function at four points around x."""
    return np.mean([_currin(x1 + a, x2 + b) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], axis=0)


def _park2(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    return 2 / 3 * np.exp(x1 + x2) - x4 * np.sin(x3) + x3


def _park2_coarse(*x: Array) -> Array:
    return 1.2 * _park2(*x) - 1


def _borehole(*x: Array, factor: float = 2 * np.pi, base: float = 1.0) -> Array:
    """The flow of water through a borehole between two aquifers, in m³ a year."""
    upper, upper_head, lower_head, reach, radius, length, conductivity, lower = x
    log_ratio = np.log(reach / radius)
    resistance = base + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
    return factor * upper * (upper_head - lower_head) / (log_ratio * resistance)


def _borehole_coarse(*x: Array) -> Array:
    return _borehole(*x, factor=5.0, base=1.5)


currin = Problem("currin", park.inputs[:2], _currin)
park2 = Problem("park2", park.inputs, _park2)
borehole = Problem(
    "borehole",
    (
        (63070, 115600),
        (990, 1110),
        (700, 820),
        (100, 50000),
        (0.05, 0.15),
        (1120, 1680),
        (9855, 12045),
        (63.1, 116),
    ),
    _borehole,
)


def _pair(coarse: Callable[..., Array], fine: Problem) -> tuple[Problem, Problem]:
    return Problem(f"{fine.name}_coarse", fine.inputs, coarse), fine


TWO_LEVEL = (
    _pair(_park_coarse, park),
    _pair(_currin_coarse, currin),
    _pair(_park2_coarse, park2),
    _pair(_borehole_coarse, borehole),
)
