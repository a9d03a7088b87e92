"""The order of rows and columns does not matter: on grids, and with more runs than a fit samples."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import vigf_torch as vt
from tests.helpers import uniform
from vigf_torch.models.geometry import stratified

VALVES = ["open", "shut"]
INPUTS = {"valve": VALVES, "a": (0, 1), "b": (0, 1), "c": (0, 1)}


def flow(runs):
    return np.sin(4 * runs["a"]) + runs["b"] ** 2 + (runs["valve"] == "shut") * np.cos(9 * runs["c"])


def with_both_valves(points):
    rows = [(valve, *point) for point in points for valve in VALVES]
    return pd.DataFrame(rows, columns=list(INPUTS))


def error(runs, columns, **options):
    fresh = with_both_valves(uniform(200, 3, seed=1).numpy())
    inputs = {name: INPUTS[name] for name in columns}
    emulator = vt.fit(runs[columns], flow(runs), inputs, transform=None, **options)
    return np.std(emulator.mean(fresh) - flow(fresh)) / np.std(flow(fresh))


@pytest.mark.parametrize("step", [2, 3, 6])
def test_a_sample_meets_every_value_of_a_pattern_that_repeats(step):
    """The outputs are tied, so that the runs stay in the order of the pattern."""
    pattern = np.arange(400 * step) % step
    counts = np.bincount(pattern[stratified(np.zeros(len(pattern)), 400)], minlength=step)
    assert counts.min() > 0.7 * 400 / step


@pytest.mark.slow
@pytest.mark.parametrize("columns", [["valve", "a", "b", "c"], ["a", "b", "c", "valve"]], ids="".join)
def test_a_category_may_stand_in_any_column(columns):
    assert error(with_both_valves(uniform(1200, 3, seed=0).numpy()), columns) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["matern52", "auto"])
def test_a_grid_may_be_in_any_order(kernel):
    runs = with_both_valves(product(np.linspace(0, 1, 8), np.linspace(0, 1, 5), np.linspace(0, 1, 10)))
    first = error(runs, ["valve", "a", "b", "c"], kernel=kernel)
    second = error(runs.sample(frac=1, random_state=0), ["c", "b", "a", "valve"], kernel=kernel)
    assert max(first, second) < min(0.02, 3 * min(first, second))
