"""Agreement with a worked example, libKriging, Monte Carlo and autograd. Exits with 1 on a miss."""

import argparse
import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import vigf_torch as vt
from benchmarks.correctness import worked_example as example
from benchmarks.correctness.oracle import KERNELS, libkriging
from benchmarks.harness.likelihoods import evaluated, fit_at, flat, sample_of
from benchmarks.harness.tables import Target, print_targets, scientific
from vigf_torch.models.kernels import AnovaKernel, ProductKernel
from vigf_torch.models.kernels.correlations import CORRELATIONS
from vigf_torch.models.kernels.radial import FrontKernel, GrainyKernel, RadialKernel
from vigf_torch.models.priors import precisions
from vigf_torch.problems import PAPER, TWO_LEVEL, currin, park

TOLERANCE = 1e-7
DESIGNS_PER_PROBLEM = 3
DRAWS = 1_000_000
# Of the few dozen estimates made here, a correct one strays this far less than once in a thousand runs.
STANDARD_ERRORS = 4.5


def fixed_model(
    X: np.ndarray, Y: np.ndarray, lengthscale: np.ndarray, kernel: str = "matern32"
) -> vt.Kriging:
    """Kriging on the unit cube with nothing left to choose."""
    d = X.shape[1]
    bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    return vt.Kriging(
        torch.tensor(X),
        torch.tensor(Y),
        bounds=bounds,
        kernel=kernel,
        lengthscale=torch.tensor(lengthscale),
        nugget=0,
    ).fit()


def difference(ours: Tensor, expected: np.ndarray) -> float:
    """The largest difference, relative to the largest expected value."""
    values = ours.detach().numpy().reshape(expected.shape)
    return float(np.abs(values - expected).max() / np.abs(expected).max())


def close(what: str, differences: list[float]) -> Target:
    worst = float(np.max(differences))
    return Target(what, f"≤ {scientific(TOLERANCE)}", scientific(worst), worst <= TOLERANCE)


def against_worked_example() -> Target:
    model = fixed_model(example.X, example.Y, example.LENGTHSCALE)
    points = torch.tensor(example.POINTS)
    posterior, singly = model.posterior(points), points[:, None]
    pairs = [
        (posterior.mean, example.MEAN),
        (posterior.variance, example.VARIANCE),
        (model.loo().error, example.LOO_ERROR),
        (vt.MSE(model, log=False)(singly), example.VARIANCE),
        (vt.EIGF(model, log=False)(singly), example.EIGF),
        (vt.VIGF(model, log=False)(singly), example.VIGF),
        (vt.PVIGF(model, X_pending=torch.tensor(example.PENDING), log=False)(singly), example.PVIGF),
    ]
    return close("The worked example", [difference(*pair) for pair in pairs])


def against_two_level_example() -> Target:
    coarse = next(coarse for coarse, fine in TWO_LEVEL if fine is currin)
    model = vt.HierarchicalKriging(
        torch.tensor(example.X),
        torch.tensor(example.Y),
        lower=fixed_model(example.LOW_X, np.reshape(coarse(example.LOW_X), (-1, 1)), example.LENGTHSCALE),
        kernel="matern32",
        lengthscale=torch.tensor(example.LENGTHSCALE),
        nugget=0,
    ).fit()
    pairs = [(model.posterior(torch.tensor(example.POINTS)).mean, example.HK_MEAN)]
    for level in (0, 1):
        singly = torch.tensor(np.insert(example.POINTS, 2, level, axis=1))[:, None]
        pairs += [
            (vt.MSE_HK(model, log=False)(singly), example.MSE_HK[level]),
            (vt.VIGF_HK(model, log=False)(singly), example.VIGF_HK[level]),
        ]
    return close("The worked example, two levels", [difference(*pair) for pair in pairs])


def against_libkriging(kernel: str, rng: np.random.Generator) -> Target:
    differences = []
    for problem in PAPER * DESIGNS_PER_PROBLEM:
        d, (low, high) = problem.dim, np.transpose(problem.inputs)
        X, points = rng.random((5 * d, d)), rng.random((50, d))
        Y = np.reshape(problem(low + (high - low) * X), (-1, 1))
        # Short enough for R to be well conditioned without a nugget, so that rounding hides nothing.
        lengthscale = rng.uniform(0.1, 0.3, d) * np.sqrt(d)
        model, expected = (
            fixed_model(X, Y, lengthscale, kernel),
            libkriging(X, Y, lengthscale, points, kernel),
        )
        posterior, loo = model.posterior(torch.tensor(points)), model.loo()
        differences += [
            difference(posterior.mean, expected.mean),
            difference(posterior.variance, expected.variance),
            difference(posterior.distribution.covariance_matrix, expected.covariance),
            difference(loo.error, expected.loo_error),
            difference(loo.variance, expected.loo_variance),
        ]
    return close(f"libKriging on random designs, {kernel}", differences)


def against_monte_carlo(rng: np.random.Generator) -> Iterator[Target]:
    """Each criterion is the mean of some function of Z(x), which draws from the posterior estimate."""
    model = fixed_model(example.X, example.Y, example.LENGTHSCALE)
    points = torch.tensor(rng.random((10, 2)))
    nearest = torch.tensor(example.Y)[torch.cdist(points, torch.tensor(example.X)).argmin(dim=1), 0]
    draws = model.posterior(points).rsample(torch.Size([DRAWS]))[..., 0]
    improvement = (draws - nearest).square()
    samples = {
        vt.MSE: (draws - draws.mean(dim=0)).square(),
        vt.EIGF: improvement,
        vt.VIGF: (improvement - improvement.mean(dim=0)).square(),
    }
    for criterion, sample in samples.items():
        gap = criterion(model, log=False)(points[:, None]) - sample.mean(dim=0)
        worst = (gap.abs() / (sample.var(dim=0) / DRAWS).sqrt()).max().item()
        what = f"{criterion.__name__} against {DRAWS:,} draws"
        yield Target(what, f"≤ {STANDARD_ERRORS} standard errors", f"{worst:.1f}", worst <= STANDARD_ERRORS)


def against_autograd(rng: np.random.Generator) -> Target:
    """The hand-written likelihood gradient of each kernel, against autograd on the textbook formula."""
    X, ones = torch.tensor(rng.random((30, 4))), torch.ones(30, 1, dtype=torch.float64)
    y = torch.tensor(park(X.numpy()))[:, None]
    differences = []
    kinds = (ProductKernel, AnovaKernel, partial(AnovaKernel, warped=True))
    products = [kind(correlation, 4) for kind, correlation in itertools.product(kinds, CORRELATIONS)]
    for kernel in [*products, RadialKernel(4), GrainyKernel(4), FrontKernel(4)]:
        point = torch.tensor(np.r_[rng.normal(-0.5, 0.5, len(kernel.limits())), -9.0], requires_grad=True)
        features, correlate = kernel.at(point[:-1])
        R = correlate(features(X), features(X)) + point[-1].exp() * torch.eye(30)
        residual = y - ones.T @ R.inverse() @ y / R.inverse().sum()
        loss = 15 * (residual.T @ R.inverse() @ residual / 30).log() + R.logdet() / 2
        theta, nugget = point[:-1].detach().numpy(), point[-1].exp().item()
        by_hand = evaluated(fit_at(sample_of(X, y[:, 0]), kernel, theta, nugget))[0, 1:]
        differences.append(difference(torch.autograd.grad(loss, point, retain_graph=True)[0], by_hand))
        restricted = loss - (residual.T @ R.inverse() @ residual).log() / 2 + R.inverse().sum().log() / 2
        restricted = restricted + torch.tensor(precisions(kernel, flat)) @ point[:-1].square() / 2
        by_hand = evaluated(fit_at(sample_of(X, y[:, 0]), kernel, theta, nugget, flat))[0, 1:]
        differences.append(difference(torch.autograd.grad(restricted, point)[0], by_hand))
    return close("Likelihood gradients against autograd", differences)


def main() -> int:
    argparse.ArgumentParser(prog="python -m benchmarks agreement", description=__doc__).parse_args()
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    targets = [
        against_worked_example(),
        against_two_level_example(),
        *(against_libkriging(kernel, rng) for kernel in KERNELS),
        *against_monte_carlo(rng),
        against_autograd(rng),
    ]
    print_targets(targets)
    return int(not all(target.met for target in targets))
