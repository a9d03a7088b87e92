"""A dozen test functions of our own, on the unit cube, of kinds that the paper's eight lack.

`DEVELOPMENT` is among the problems on which design choices are made. `HELD_OUT` is only for reporting.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import erf

from vigf_torch.problems import Problem
from vigf_torch.problems.problem import Array


def _slanted_front(a: Array, b: Array, c: Array) -> Array:
    return np.arctan(14 * (a + 0.6 * b - 0.3 * c - 0.7)) + 0.6 * b**2 + 0.3 * np.sin(3 * c)


def _resonance(frequency: Array, stiffness: Array, damping: Array) -> Array:
    """A driven oscillator's amplitude: a ridge."""
    ratio = (0.4 + 1.2 * frequency) / np.sqrt(0.7 + 0.6 * stiffness)
    return 1 / np.hypot(1 - ratio**2, (0.15 + 0.3 * damping) * ratio)


def _waves(a: Array, b: Array, c: Array) -> Array:
    return np.sin(8 * a + 4 * b) * np.exp(-1.5 * c) + 0.5 * np.cos(5 * b * c)


def _yielding(load: Array, area: Array, strength: Array, hardening: Array) -> Array:
    """The strain of a bar that yields: a kink along a curved surface."""
    stress, limit = (0.5 + load) / (0.8 + 0.6 * area), 0.7 + 0.5 * strength
    return stress + np.maximum(stress - limit, 0) * (2 + 3 * hardening)


def _reaction(temperature: Array, energy: Array, fuel: Array, air: Array) -> Array:
    """An Arrhenius rate, which spans decades."""
    return (0.2 + fuel) ** 1.5 * np.sqrt(0.1 + air) * np.exp(-(6 + 3 * energy) / (0.6 + temperature))


def _hill(a: Array, b: Array, c: Array, d: Array) -> Array:
    return np.sin(2.5 * a + b) * (1 + c) + (d - 0.4) ** 2


def _curved_front(a: Array, b: Array, c: Array) -> Array:
    return (1 + 0.5 * c) * erf(9 * (np.hypot(a + 0.1, b + 0.3 * a) - 0.8 - 0.2 * c)) + 0.3 * a * b


def _peaks(a: Array, b: Array, c: Array) -> Array:
    narrow = 1 / (1 + 40 * ((a - 0.7) ** 2 + (b - 0.25) ** 2) + 6 * (c - 0.5) ** 2)
    return narrow + 0.6 * np.exp(-5 * ((a - 0.2) ** 2 + (b - 0.7) ** 2 + (c - 0.3) ** 2))


def _chirp(a: Array, b: Array) -> Array:
    return np.sin(14 * a**2 + 2 * b) * (1 - 0.5 * b)


def _shock(position: Array, time: Array, speed: Array) -> Array:
    """A jump that moves."""
    return np.where(position < 0.2 + time * (0.3 + 0.4 * speed), 1 + speed - 0.5 * position, 0.2 * time)


def _heat_loss(*x: Array) -> Array:
    """The heat flow through a lagged pipe, by resistances in series: smooth, in six inputs."""
    drop, radius, lagging, conductivity, flow, wind = x
    inner, outer = 0.02 + 0.06 * radius, 0.03 + 0.06 * radius + 0.05 * lagging
    wall = np.log(outer / inner) / (0.05 + 0.2 * conductivity)
    films = 1 / (inner * 80 * (0.3 + flow) ** 0.8) + 1 / (outer * (5 + 20 * np.sqrt(0.1 + wind)))
    return (60 + 90 * drop) / (wall + films)


def _saddle(a: Array, b: Array, c: Array) -> Array:
    return 4 * (a - 0.4) * (b - 0.6) + np.exp(-3 * c) * np.cos(4 * a)


def _on_cube(dim: int, formula: Callable[..., Array]) -> Problem:
    return Problem(formula.__name__.removeprefix("_"), ((0.0, 1.0),) * dim, formula)


DEVELOPMENT = (
    _on_cube(3, _slanted_front),
    _on_cube(3, _resonance),
    _on_cube(3, _waves),
    _on_cube(4, _yielding),
    _on_cube(4, _reaction),
    _on_cube(4, _hill),
)
HELD_OUT = (
    _on_cube(3, _curved_front),
    _on_cube(3, _peaks),
    _on_cube(2, _chirp),
    _on_cube(3, _shock),
    _on_cube(6, _heat_loss),
    _on_cube(3, _saddle),
)
# The standard deviation of the noise on each run. Emulators are scored against the noise-free function.
NOISE = {"hill": 0.02, "saddle": 0.005}
