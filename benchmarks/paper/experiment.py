"""Runs one campaign with the paper's kernel, and measures its error as it grows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

import vigf_torch as vt
from benchmarks.harness.protocol import held_out_runs, nrmse
from benchmarks.paper.plan import METHODS, Case, Protocol
from benchmarks.problems.tasks import Task
from vigf_torch.designs import latin_hypercube
from vigf_torch.models.tensors import in_blocks

# Runs for each input at each level, by the number of levels.
STARTING_SIZES = {1: (3,), 2: (10, 3)}


class Design(NamedTuple):
    """Runs in the order that they were chosen, in the unit cube."""

    X: np.ndarray
    y: np.ndarray
    levels: np.ndarray

    def first(self, count: int) -> "Design":
        return Design(*(column[:count] for column in self))


class Outcome(NamedTuple):
    """The final design, and the NRMSE at each of the protocol's sizes."""

    X: np.ndarray
    levels: np.ndarray
    errors: np.ndarray


def run_case(case: Case, protocol: Protocol, device: str) -> Outcome:
    tasks, sizes = case.tasks(), protocol.sizes(case.method)
    if METHODS[case.method].criterion is None:
        designs = [one_shot(tasks, [size], case.repeat) for size in sizes]
    else:
        whole = adaptive(case, sizes[-1] * tasks[-1].dim, device)
        designs = [whole.first(size * tasks[-1].dim) for size in sizes]
    points, truth = held_out_runs(tasks[-1])
    errors = [nrmse(mean_of(fitted(design, device), points), truth) for design in designs]
    return Outcome(designs[-1].X, designs[-1].levels, np.array(errors))


def mean_of(model: vt.Kriging, points: np.ndarray) -> np.ndarray:
    mixture = model.mixture()
    return in_blocks(mixture.mean, points, mixture.block, mixture.device)[:, 0]


def one_shot(tasks: Sequence[Task], sizes: Sequence[int], repeat: int) -> Design:
    """A maximin Latin hypercube for each level. It depends on no method, so a repeat has one start."""
    parts = []
    for level, (task, size) in enumerate(zip(tasks, sizes, strict=True)):
        X = latin_hypercube(size * task.dim, task.dim, np.random.default_rng([repeat, level, size]))
        parts.append((X, task.evaluate(X), np.full(len(X), level)))
    return Design(*map(np.concatenate, zip(*parts, strict=True)))


def adaptive(case: Case, budget: int, device: str) -> Design:
    """By ask and tell, so that the first batch knows the whole starting design, as in the paper."""
    tasks, method = case.tasks(), METHODS[case.method]
    start = one_shot(tasks, STARTING_SIZES[method.levels], case.repeat)
    campaign = vt.Campaign(
        [(0, 1)] * tasks[-1].dim,
        criterion=method.criterion,
        kernel="paper",
        levels=method.levels,
        seed=case.repeat,
        device=device,
    )
    for level in range(method.levels):
        campaign.add(start.X[start.levels == level], start.y[start.levels == level], level)
    for made in range(len(start.X), budget, method.batch_size):
        for run in campaign.ask(min(method.batch_size, budget - made)):
            campaign.tell(run, float(tasks[run.level].evaluate(run.x[None])[0]))
    rows = [(run.x, run.outputs["y"], run.level) for run in campaign.runs]
    return Design(*map(np.array, zip(*rows, strict=True)))


def fitted(design: Design, device: str) -> vt.Kriging:
    """The emulator of the top level, fitted afresh."""
    X, Y = torch.from_numpy(design.X).to(device), torch.from_numpy(design.y[:, None]).to(device)
    cube = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    low = torch.from_numpy(design.levels == 0).to(device)
    model = vt.Kriging(X[low], Y[low], bounds=cube, kernel="paper").fit()
    return model if low.all() else vt.HierarchicalKriging(X[~low], Y[~low], lower=model, kernel="paper").fit()
