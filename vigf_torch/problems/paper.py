"""The eight single-fidelity functions of Mohammadi and Challenor's appendix, in their order."""

import numpy as np

from vigf_torch.problems.problem import Array, Problem

_UNIT = ((0.0, 1.0),)

_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_RATES = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
_HARTMANN_CENTRES = 1e-4 * np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
)


def _franke(x1: Array, x2: Array) -> Array:
    """Two peaks and a dip on a slope. The second term is linear in x₂."""
    u, v = 9 * x1, 9 * x2
    return (
        0.75 * np.exp(-((u - 2) ** 2 + (v - 2) ** 2) / 4)
        + 0.75 * np.exp(-((u + 1) ** 2) / 49 - (v + 1) / 10)
        + 0.5 * np.exp(-((u - 7) ** 2 + (v - 3) ** 2) / 4)
        - 0.2 * np.exp(-((u - 4) ** 2) - (v - 7) ** 2)
    )


def _dette(x1: Array, x2: Array, x3: Array) -> Array:
    """Dette and Pepelyshev's curved function."""
    valley = 4 * (x1 - 2 + 8 * x2 - 8 * x2**2) ** 2
    return valley + (3 - 4 * x2) ** 2 + 16 * np.sqrt(x3 + 1) * (2 * x3 - 1) ** 2


def _hartmann(x1: Array, x2: Array, x3: Array) -> Array:
    """Four Gaussian wells. The paper prints the exponent without its minus sign."""
    offsets = np.column_stack([x1, x2, x3])[:, None, :] - _HARTMANN_CENTRES
    wells: Array = np.exp(-(_HARTMANN_RATES * offsets**2).sum(axis=-1))
    return -wells @ _HARTMANN_DEPTHS


def _park(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    """Park's function, with x₁ taken inside the root so that the face x₁ = 0 has its limit."""
    return (np.sqrt(x1**2 + (x2 + x3**2) * x4) - x1) / 2 + (x1 + 3 * x4) * np.exp(1 + np.sin(x3))


def _friedman(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array) -> Array:
    """One interacting pair and three additive terms."""
    return 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5


def _gramacy(x1: Array, x2: Array, x3: Array, x4: Array, *_inert: Array) -> Array:
    """Gramacy and Lee's function: it oscillates ever faster along x₁, and ignores x₅ and x₆."""
    return np.exp(np.sin((0.9 * (x1 + 0.48)) ** 10)) + x2 * x3 + x4


def _otl(rb1: Array, rb2: Array, rf: Array, rc1: Array, rc2: Array, gain: Array) -> Array:
    """The midpoint voltage of a transformerless push-pull circuit. Resistances are in kΩ."""
    base_voltage = 12 * rb2 / (rb1 + rb2)
    load = gain * (rc2 + 9)
    return ((base_voltage + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def _piston(
    mass: Array, area: Array, volume: Array, spring: Array, pressure: Array, ambient: Array, filling: Array
) -> Array:
    """A piston's cycle time. Everything is in SI units; ``ambient`` and ``filling`` are temperatures."""
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / filling
    working_volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / working_volume**2))


franke = Problem("franke", _UNIT * 2, _franke)
dette = Problem("dette", _UNIT * 3, _dette)
hartmann = Problem("hartmann", _UNIT * 3, _hartmann)
park = Problem("park", _UNIT * 4, _park)
friedman = Problem("friedman", _UNIT * 5, _friedman)
gramacy = Problem("gramacy", _UNIT * 6, _gramacy)
otl = Problem("otl", ((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)), _otl)
piston = Problem(
    "piston",
    ((30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90_000, 110_000), (290, 296), (340, 360)),
    _piston,
)

PAPER = (franke, dette, hartmann, park, friedman, gramacy, otl, piston)
