"""SMT's multi-fidelity kriging with its defaults, on nested Latin hypercubes."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from smt.applications import MFK
from smt.sampling_methods import LHS

from benchmarks.harness.protocol import Predictor
from benchmarks.problems.tasks import Task


def emulate(task: Task, seed: int, *, coarse_per_input: int, fine_per_input: int) -> Predictor:
    sample = LHS(xlimits=np.tile([0.0, 1.0], (task.dim, 1)), criterion="ese", seed=seed)
    low, high = sample(coarse_per_input * task.dim), sample(fine_per_input * task.dim)
    # MFK expects nested designs. SMT's NestedLHS nests them much like this, but only at a ratio of 2 to 1.
    rows, nearest = linear_sum_assignment(cdist(high, low))
    low[nearest] = high[rows]
    model = MFK(print_global=False)
    model.set_training_values(low, replace(task, simulator=task.coarse).evaluate(low), name=0)
    model.set_training_values(high, task.evaluate(high))
    model.train()
    return lambda points: model.predict_values(points).ravel()
