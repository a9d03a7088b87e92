"""From runs to a fitted kernel and nugget."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel

from vigf_torch.models.family import Search
from vigf_torch.models.honesty import inflation
from vigf_torch.models.likelihood import NEGLIGIBLE_GAIN, Likelihood
from vigf_torch.models.parameters import write_theta
from vigf_torch.models.predictor import Runs
from vigf_torch.models.recipe import Recipe
from vigf_torch.models.selection import Candidate, Fit, first_fit
from vigf_torch.models.solver import MIN_NUGGET

# The search over kernels and starts uses this many runs at most. Only its winner is fitted to them all.
SELECTION_RUNS = 400
WARM_EVALUATIONS = 25
# With many parameters, the last few tenths of log likelihood take half the time and buy no accuracy.
AUTO_NEGLIGIBLE_GAIN = 0.5


class Fitted(NamedTuple):
    kernel: Kernel
    nugget: float
    inflation: float  # A factor on σ̂² that makes the error bars honest.


def can_fit(runs: Runs) -> bool:
    """Whether the outputs say anything about the kernel."""
    n, p = runs.columns.shape
    return n > p and bool(runs.outputs.max() > runs.outputs.min())


@torch.inference_mode(False)  # Some kernels need autograd, wherever the user asks for a fit.
def fit_afresh(runs: Runs, recipe: Recipe, conflicting: bool) -> tuple[int, Fitted]:
    """The best of the recipe's kernels, and its number. It depends on the runs alone."""
    data, nugget = likelihood(runs, SELECTION_RUNS), recipe.nugget

    def candidate(choice: int) -> Candidate:
        return Candidate(recipe.kernel(choice, runs.unit.device), data, _negligible(recipe))

    if recipe.name == "auto":
        choice, fit = Search(candidate, nugget, conflicting).best(plain_only=recipe.holds_lengthscale)
    else:
        exact = nugget is None and recipe.name == "paper" and not conflicting
        choice, fit = 0, first_fit(candidate(0), MIN_NUGGET if exact else nugget, conflicting)
    fitted = _adopt(fit, recipe)
    if len(runs.outputs) > SELECTION_RUNS:
        fitted = fit_warm(runs, recipe, fitted.kernel, fitted.nugget, conflicting)
    return choice, fitted


@torch.inference_mode(False)
def fit_warm(runs: Runs, recipe: Recipe, kernel: Kernel, nugget: float, conflicting: bool) -> Fitted:
    """Move `kernel` a few steps up the likelihood from where it is."""
    candidate = Candidate(kernel, likelihood(runs), _negligible(recipe))
    noisy = recipe.nugget is None and (conflicting or nugget > MIN_NUGGET)
    return _adopt(candidate.fit([candidate.theta], nugget, noisy, WARM_EVALUATIONS), recipe)


def likelihood(runs: Runs, most: int | None = None) -> Likelihood:
    """Sorted runs give the same rounding errors, and so the same fit, whatever order they came in."""
    order = runs.outputs.argsort()
    for column in runs.unit.T:
        order = order[column[order].argsort(stable=True)]
    if most is not None and len(order) > most:
        order = order[torch.arange(most, device=order.device) * len(order) // most]
    return Likelihood(runs.unit[order].detach(), runs.columns[order].detach(), runs.outputs[order].detach())


def _negligible(recipe: Recipe) -> float:
    return AUTO_NEGLIGIBLE_GAIN if recipe.name == "auto" else NEGLIGIBLE_GAIN


def _adopt(fit: Fit, recipe: Recipe) -> Fitted:
    write_theta(fit.candidate.kernel, fit.on_device)
    return Fitted(fit.candidate.kernel, fit.nugget, inflation(fit) if recipe.name == "auto" else 1.0)
