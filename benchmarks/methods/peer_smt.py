"""SMT's kriging with its defaults, on one Latin hypercube of the whole budget."""

import numpy as np
from smt.sampling_methods import LHS
from smt.surrogate_models import KRG

from benchmarks.harness.protocol import Predictor
from benchmarks.problems.tasks import Task


def emulate(task: Task, seed: int) -> Predictor:
    X = LHS(xlimits=np.tile([0.0, 1.0], (task.dim, 1)), criterion="ese", seed=seed)(task.budget)
    model = KRG(print_global=False)
    model.set_training_values(X, task.evaluate(X))
    model.train()
    return lambda points: model.predict_values(points).ravel()
