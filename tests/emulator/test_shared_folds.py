"""With plenty of runs, several folds share one search for the parameters."""

import numpy as np
import pytest

import vigf_torch as vt
from tests.helpers import SQUARE, ripple, uniform
from vigf_torch.outputs.folds import Folds

X = uniform(240, 2).numpy()
Y = 3 + ripple(X) + np.random.default_rng(0).normal(0, 0.05, len(X))


def fit(y=Y, count=None, kernel="matern52"):
    return vt.fit(X[:count], y[:count], SQUARE, kernel=kernel, transform=None if kernel != "auto" else "auto")


@pytest.mark.parametrize(("count", "teams"), [(240, 2), (170, 3), (130, 5), (110, 0)])
def test_each_search_has_fifty_runs_for_each_input(count, teams):
    found = Folds.of(fit(count=count).data, "y").teams(dim=2)
    sizes = [] if found is None else np.bincount(found)
    assert len(sizes) == teams
    assert all(count - size >= 100 for size in sizes)


def test_no_run_is_seen_by_the_model_that_predicts_it():
    changed, highest = Y.copy(), Y.argmax()
    changed[highest] += 5  # It stays the highest, so the folds are the same.
    before, after = (fit(y)["y"].held_out().mean for y in (Y, changed))
    assert after[highest] == pytest.approx(before[highest], abs=1e-12)
    assert abs(after - before).max() > 0.01


def test_the_stated_error_is_the_noise():
    stated = fit(kernel="auto").validate()
    assert stated.nrmse * np.ptp(Y) == pytest.approx(0.05, rel=0.2)
    assert stated.coverage > 0.9
