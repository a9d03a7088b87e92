"""From runs to a fitted kernel and nugget."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.models.likelihood import Likelihood
from vigf_torch.models.parameters import write_theta
from vigf_torch.models.predictor import Runs
from vigf_torch.models.recipe import Recipe
from vigf_torch.models.selection import Candidate, Fit, select
from vigf_torch.models.solver import MIN_NUGGET

# The search over kernels and starts uses this many runs at most. Only its winner is fitted to them all.
SELECTION_RUNS = 400
WARM_EVALUATIONS = 25


def can_fit(runs: Runs) -> bool:
    """Whether the outputs say anything about the kernel."""
    n, p = runs.columns.shape
    return n > p and bool(runs.outputs.max() > runs.outputs.min())


def fit_afresh(runs: Runs, recipe: Recipe, conflicting: bool) -> tuple[int, Kernel, float]:
    """The best of the recipe's kernels, with its number and nugget. It depends on the runs alone."""
    candidates = [Candidate(recipe.kernel(choice, runs.unit.device)) for choice in range(recipe.size)]
    nugget = recipe.nugget
    if nugget is None and recipe.name == "paper" and not conflicting:
        nugget = MIN_NUGGET
    fit = select(_likelihood(runs, SELECTION_RUNS), candidates, nugget, noisy=conflicting)
    kernel, nugget = _adopt(fit, runs.unit)
    if len(runs.outputs) > SELECTION_RUNS:
        nugget = fit_warm(runs, recipe, kernel, nugget, conflicting)
    return candidates.index(fit.candidate), kernel, nugget


def fit_warm(runs: Runs, recipe: Recipe, kernel: Kernel, nugget: float, conflicting: bool) -> float:
    """Move `kernel` a few steps up the likelihood from where it is, and return the nugget."""
    candidate = Candidate(kernel)
    noisy = recipe.nugget is None and (conflicting or nugget > MIN_NUGGET)
    estimate = _likelihood(runs).maximise(
        candidate.form,
        candidate.theta,
        nugget,
        free=candidate.free,
        noisy=noisy,
        evaluations=WARM_EVALUATIONS,
    )
    return _adopt(Fit(candidate, estimate), runs.unit)[1]


def _adopt(fit: Fit, like: Tensor) -> tuple[Kernel, float]:
    write_theta(fit.candidate.kernel, torch.from_numpy(fit.estimate.theta).to(like))
    return fit.candidate.kernel, fit.estimate.nugget


def _likelihood(runs: Runs, most: int | None = None) -> Likelihood:
    """Sorted runs give the same rounding errors, and so the same fit, whatever order they came in."""
    order = runs.outputs.argsort()
    for column in runs.unit.T:
        order = order[column[order].argsort(stable=True)]
    if most is not None and len(order) > most:
        order = order[torch.arange(most, device=order.device) * len(order) // most]
    return Likelihood(runs.unit[order].detach(), runs.columns[order].detach(), runs.outputs[order].detach())
