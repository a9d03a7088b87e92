"""Times a predictor. As a program it times SMT's, in the peers' environment, for `speed.py`."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems.workloads import FUNCTIONS, points

RUNS, DIM = 120, 6
# The numbers of points in a call, and of calls.
SIZES = {1: 1000, 10_000: 7}


def latencies(predict: Callable[[np.ndarray], Any]) -> list[float]:
    """The median seconds of a call, for each of the sizes."""

    def once(X: np.ndarray) -> float:
        start = time.perf_counter()
        predict(X)
        return time.perf_counter() - start

    return [
        float(np.median([once(points(size, DIM, seed)) for seed in range(calls)]))
        for size, calls in SIZES.items()
    ]


def by_smt(X: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], Any]:
    from smt.surrogate_models import KRG

    model = KRG(print_global=False)
    model.set_training_values(X, y)
    model.train()
    return lambda new: (model.predict_values(new), np.sqrt(model.predict_variances(new)))


if __name__ == "__main__":
    runs = points(RUNS, DIM)
    print(json.dumps([latencies(by_smt(runs, f(runs))) for f in FUNCTIONS]))
