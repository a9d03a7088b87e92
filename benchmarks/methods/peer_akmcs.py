"""AK-MCS (Echard et al. 2011) from UQpy: twelve starting runs, a Gaussian kernel, and the least |m| / s.

`python -m benchmarks.methods.peer_akmcs PROBLEM SEED` prints the error after each run, as JSON. It works on
the inputs' normal scores, and goes on to the budget whatever its own stopping rule says.
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from UQpy.distributions import Normal
from UQpy.run_model.RunModel import RunModel
from UQpy.sampling import AdaptiveKriging, UFunction

from benchmarks.problems.limit_states import LimitState, limit_state

START = 12
# The candidates are drawn anew for each run: enough for about so many to fail, within these limits.
FAILING, FEWEST, MOST = 50, 10_000, 100_000


class Model:
    """A function, in the form that UQpy runs."""

    def __init__(self, function: Callable[[np.ndarray], float]) -> None:
        self._function = function

    def initialize(self, samples: np.ndarray) -> None:
        """There is nothing to prepare."""

    def preprocess_single_sample(self, index: int, sample: np.ndarray) -> np.ndarray:
        return np.atleast_2d(sample)

    def execute_single_sample(self, index: int, sample: np.ndarray) -> float:
        return self._function(sample)

    def postprocess_single_file(self, index: int, output: float) -> float:
        return output

    def finalize(self) -> None:
        """There is nothing to clear away."""


class Surrogate:
    """scikit-learn's Gaussian process, which notes its error after each fit."""

    def __init__(self, problem: LimitState, seed: int) -> None:
        self._problem, self.errors = problem, dict[int, float]()
        kernel = ConstantKernel(1.0, (1e-3, 1e5)) * RBF(np.full(problem.dim, 3.0), (0.1, 1e3))
        self._gp = GaussianProcessRegressor(
            kernel, alpha=1e-8, normalize_y=True, n_restarts_optimizer=1, random_state=seed
        )

    def fit(self, scores: np.ndarray, values: list[float], **_: Any) -> None:
        self._gp.fit(scores, values)
        self._gp.kernel = self._gp.kernel_
        self.errors[len(values)] = self._problem.error(self._gp.predict(self._problem.test[0]))

    def predict(self, scores: np.ndarray, return_std: bool = False) -> Any:
        return self._gp.predict(scores, return_std)


def errors_of(problem: LimitState, seed: int) -> dict[int, float]:
    surrogate = Surrogate(problem, seed)
    AdaptiveKriging(
        distributions=[Normal() for _ in range(problem.dim)],
        runmodel_object=RunModel(Model(lambda scores: problem(problem.at_scores(scores)[0]))),
        surrogate=surrogate,
        learning_function=UFunction(u_stop=10**18),
        samples=stats.norm.ppf(stats.qmc.LatinHypercube(problem.dim, rng=seed).random(START)),
        nsamples=problem.budget,
        learning_nsamples=int(np.clip(FAILING / problem.probability, FEWEST, MOST)),
        random_state=np.random.RandomState(seed),
    )
    return surrogate.errors


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(errors_of(limit_state(sys.argv[1]), int(sys.argv[2]))))
