"""The test functions against values known without them, and the behaviour they share."""

import itertools
import pickle
from math import e, exp, pi, sin, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq

from vigf_torch.problems import PAPER, dette, franke, friedman, gramacy, hartmann, otl, park, piston

every_problem = pytest.mark.parametrize("problem", PAPER, ids=lambda problem: problem.name)


def uniform(problem, n=20):
    low, high = np.transpose(problem.inputs)
    return np.random.default_rng(0).uniform(low, high, (n, problem.dim))


def test_dimensions_are_the_papers():
    assert [problem.dim for problem in PAPER] == [2, 3, 3, 4, 5, 6, 6, 7]


@pytest.mark.parametrize(
    ("problem", "x", "expected"),
    [
        (franke, [2 / 9, 2 / 9], 0.75 + 0.75 * exp(-9 / 49 - 0.3) + 0.5 * exp(-6.5) - 0.2 * exp(-29)),
        (franke, [4 / 9, 7 / 9], 0.75 * exp(-7.25) + 0.75 * exp(-25 / 49 - 0.8) + 0.5 * exp(-6.25) - 0.2),
        (dette, [0, 0, 0], 16 + 9 + 16),
        (dette, [0.5, 0.75, 0.5], 0),
        (dette, [1, 0.5, 1], 4 + 1 + 16 * sqrt(2)),
        (park, [1, 1, 0, 1], (sqrt(2) - 1) / 2 + 4 * e),
        (park, [0.5, 0.75, 0.5, 0.75], 0.25 + 2.75 * exp(1 + sin(0.5))),
        (friedman, [1, 0.5, 0, 0.2, 0.6], 10 + 5 + 2 + 3),
        (gramacy, [1 / 0.9 - 0.48, 0.5, 0.4, 0.3, 0.2, 0.1], exp(sin(1)) + 0.2 + 0.3),
        (gramacy, [pi**0.1 / 0.9 - 0.48, 0, 1, 0, 1, 1], 1),
        (otl, [100, 50, 2, 2, 1, 100], (4740 + 22.7 + 740) / 1002),
    ],
)
def test_values_worked_term_by_term(problem, x, expected):
    assert problem(x) == pytest.approx(expected, abs=1e-12)


def test_hartmann_has_its_known_minimum():
    lowest = hartmann([0.114614, 0.555649, 0.852547])
    assert lowest == pytest.approx(-3.86278, abs=1e-5)
    assert hartmann(uniform(hartmann, 10_000)).min() > lowest


def test_park_takes_its_limit_on_the_singular_face():
    assert park([0, 1, 0, 1]) == pytest.approx(0.5 + 3 * e)
    assert park([0, 0, 0, 0]) == 0


def test_piston_oscillates_about_its_balance_of_forces():
    mass, area, volume, spring, pressure, ambient, filling = x = uniform(piston)[0]
    energy = pressure * volume * ambient / filling

    def net_force(v):
        return area * (energy / v - pressure) - 19.62 * mass - spring * (v - volume) / area

    rest = brentq(net_force, 1e-6, 1, xtol=1e-15)
    stiffness = area * (net_force(rest - 1e-8) - net_force(rest + 1e-8)) / 2e-8
    assert piston(x) == pytest.approx(2 * pi * sqrt(mass / stiffness), rel=1e-7)


@every_problem
def test_finite_on_every_corner(problem):
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        assert np.isfinite(problem(list(itertools.product(*problem.inputs)))).all()


@every_problem
def test_one_point_gives_a_float_and_many_give_a_vector(problem):
    X = uniform(problem)
    assert type(problem(X[0])) is float
    assert problem(X[:1]).shape == (1,)
    assert problem(X[:0]).shape == (0,)
    np.testing.assert_allclose(problem(X), [problem(x) for x in X], rtol=1e-13)


@every_problem
def test_survives_pickling(problem):
    assert pickle.loads(pickle.dumps(problem)) == problem


@pytest.mark.parametrize("shape", [(), (3,), (2, 5), (4, 1, 2)])
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"franke: expected one point of shape \(2,\)"):
        franke(np.zeros(shape))
