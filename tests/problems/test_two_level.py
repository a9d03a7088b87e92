"""The two-level problems against the paper's appendix, typed out one point at a time."""

import itertools
import pickle
from math import exp, log, pi, sin, sqrt

import numpy as np
import pytest

from vigf_torch.problems import TWO_LEVEL

PROBLEMS = {problem.name: problem for pair in TWO_LEVEL for problem in pair}
every_problem = pytest.mark.parametrize("name", PROBLEMS)


def f4(x1, x2, x3, x4):
    return x1 / 2 * (sqrt(1 + (x2 + x3**2) * x4 / x1**2) - 1) + (x1 + 3 * x4) * exp(1 + sin(x3))


def f4_coarse(x1, x2, x3, x4):
    return (1 + sin(x1) / 10) * f4(x1, x2, x3, x4) - 2 * x1 + x2**2 + x3**2 + 0.5


def f9(x1, x2):
    factor = 1 - exp(-1 / (2 * x2)) if x2 else 1
    return factor * (2300 * x1**3 + 1900 * x1**2 + 2092 * x1 + 60) / (100 * x1**3 + 500 * x1**2 + 4 * x1 + 20)


def f9_coarse(x1, x2):
    up, down = x2 + 0.05, max(0, x2 - 0.05)
    return (f9(x1 + 0.05, up) + f9(x1 + 0.05, down) + f9(x1 - 0.05, up) + f9(x1 - 0.05, down)) / 4


def f10(x1, x2, x3, x4):
    return 2 / 3 * exp(x1 + x2) - x4 * sin(x3) + x3


def f11(x1, x2, x3, x4, x5, x6, x7, x8):
    ln = log(x4 / x5)
    return 2 * pi * x1 * (x2 - x3) / (ln * (1 + 2 * x6 * x1 / (ln * x5**2 * x7) + x1 / x8))


def f11_coarse(x1, x2, x3, x4, x5, x6, x7, x8):
    ln = log(x4 / x5)
    return 5 * x1 * (x2 - x3) / (ln * (1.5 + 2 * x6 * x1 / (ln * x5**2 * x7) + x1 / x8))


APPENDIX = {
    "park_coarse": f4_coarse,
    "park": f4,
    "currin_coarse": f9_coarse,
    "currin": f9,
    "park2_coarse": lambda *x: 1.2 * f10(*x) - 1,
    "park2": f10,
    "borehole_coarse": f11_coarse,
    "borehole": f11,
}


def test_the_pairs_are_coarse_then_fine_on_the_papers_boxes():
    assert list(PROBLEMS) == list(APPENDIX)
    assert all(coarse.inputs == fine.inputs for coarse, fine in TWO_LEVEL)
    assert [fine.inputs for _, fine in TWO_LEVEL[:3]] == [((0, 1),) * d for d in (4, 2, 4)]
    assert np.transpose(PROBLEMS["borehole"].inputs).tolist() == [
        [63070, 990, 700, 100, 0.05, 1120, 9855, 63.1],
        [115600, 1110, 820, 50000, 0.15, 1680, 12045, 116],
    ]


@every_problem
def test_values_inside_the_box(name):
    problem = PROBLEMS[name]
    X = np.random.default_rng(0).uniform(*np.transpose(problem.inputs), (100, problem.dim))
    expected = [APPENDIX[name](*x) for x in X]
    np.testing.assert_allclose(problem(X), expected, rtol=1e-11, atol=1e-12)
    assert problem(X[0]) == pytest.approx(expected[0])


@every_problem
def test_faces_and_corners_take_the_limit_from_inside(name):
    problem = PROBLEMS[name]
    low, high = np.transpose(problem.inputs)
    # At 0.05 the coarse Currin function reaches down to the singular face exactly.
    U = np.array(list(itertools.product((0, 0.05, 1) if problem.dim < 8 else (0, 1), repeat=problem.dim)))
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        values = problem(low + (high - low) * U)
    expected = [APPENDIX[name](*x) for x in low + (high - low) * U.clip(1e-24)]
    np.testing.assert_allclose(values, expected, rtol=1e-10, atol=1e-10)


@every_problem
def test_survives_pickling(name):
    assert pickle.loads(pickle.dumps(PROBLEMS[name])) == PROBLEMS[name]
