"""dgpsi's VIGF, with the defaults of its R front end. The Python package leaves the loop to its caller."""

import dgpsi
import numpy as np
from scipy.optimize import minimize
from scipy.stats.qmc import LatinHypercube

from benchmarks.harness.protocol import Predictor, starting_runs
from benchmarks.problems.tasks import Task

STARTS = 10


def emulate(task: Task, seed: int) -> Predictor:
    rng = np.random.default_rng(seed)
    X, y = starting_runs(task, rng)
    kernel = dgpsi.kernel(np.full(task.dim, 0.1), name="sexp", prior_name="ref", scale_est=True, nugget=1e-8)
    model = dgpsi.gp(X, y[:, None], kernel)
    model.train()
    while len(X) < task.budget:
        point = _next_point(model, X, rng)[None]
        X, y = np.vstack([X, point]), np.append(y, task.evaluate(point))
        model.update_xy(X, y[:, None])
        model.train()
    return lambda points: model.predict(points)[0].ravel()


def _next_point(model: dgpsi.gp, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    def loss(x: np.ndarray) -> float:
        return -model.metric(x[None], "VIGF", score_only=True).item()

    d = X.shape[1]
    starts = LatinHypercube(d, rng=rng).random(STARTS)
    ascents = [
        minimize(loss, start, method="L-BFGS-B", bounds=[(0, 1)] * d, options={"maxfun": max(30, 20 + 5 * d)})
        for start in starts
    ]
    ranked = [ascent.x for ascent in sorted(ascents, key=lambda ascent: ascent.fun)]
    # An ascent can end on a corner that has been run, and dgpsi's VIGF refuses repeated runs.
    return next(x for x in (*ranked, *starts) if not (x == X).all(axis=1).any())
