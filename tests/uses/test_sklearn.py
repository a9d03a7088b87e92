import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import vigf_torch as vt
from vigf_torch.sklearn import EmulatorRegressor

X = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])
y = np.sin(3 * X["a"]) + X["b"] ** 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kernel", ["matern52", "auto"])
def test_it_passes_the_checks_of_scikit_learn(kernel):
    results = check_estimator(EmulatorRegressor(kernel=kernel))
    assert sum(each["status"] == "passed" for each in results) > 45


@pytest.mark.filterwarnings("error")
def test_pipelines_and_cross_validation():
    pipeline = make_pipeline(StandardScaler(), EmulatorRegressor(kernel="matern52"))
    assert cross_val_score(pipeline, X, y, cv=3).min() > 0.99
    assert_allclose(
        pipeline.fit(X, y).predict(X[:3] / 2 + 0.2, return_std=True),
        vt.fit(X, y, kernel="matern52").predict(X[:3] / 2 + 0.2),
        atol=1e-5,
    )


def test_names_ranges_and_several_outputs():
    regressor = EmulatorRegressor([(0, 1), (0, 1)], kernel="matern52").fit(X, np.c_[y, -y])
    assert regressor.emulator_.inputs == {"a": (0, 1), "b": (0, 1)}
    with pytest.warns(vt.VigfWarning, match="extrapolates"):
        mean, std = regressor.predict(X + 1, return_std=True)
    assert mean.shape == std.shape == (30, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["valve_status", "valid", "failed", "status", "y"])
def test_every_column_is_a_feature(name):
    features = X.assign(**{name: [0, 2, 4] * 10})
    target = y + features[name]
    regressor = EmulatorRegressor(kernel="matern52").fit(features, target)
    assert (list(regressor.emulator_.inputs), len(regressor.emulator_.data)) == (["a", "b", name], 30)
    assert_allclose(regressor.predict(features), target, atol=1e-3)
