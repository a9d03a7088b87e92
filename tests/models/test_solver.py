import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

from benchmarks.harness.likelihoods import evaluated, fit_at, sample_of
from tests.helpers import design, uniform, wave
from vigf_torch.models import solver
from vigf_torch.models.kernels import AnovaKernel, ProductKernel, pairs
from vigf_torch.models.solver import Solution, extend, factorise
from vigf_torch.models.trends import Basis

X, POINTS = design(15, 2), uniform(4, 2)
KERNEL = ProductKernel("matern52", 2).requires_grad_(False)
R, ACROSS, Y = KERNEL(X).to_dense(), KERNEL(POINTS, X).to_dense(), wave(X)[:, 0]


def linear(X):
    return torch.cat([torch.ones_like(X[:, :1]), X], dim=1)


def test_three_trend_columns_match_the_bordered_system():
    F, H = linear(X), linear(POINTS)
    bordered = torch.cat([torch.cat([R, F], 1), torch.cat([F.T, torch.zeros(3, 3)], 1)])
    right = torch.cat([ACROSS, H], 1)
    weights = torch.linalg.solve(bordered, right.T).T
    solution = Solution(factorise(R, 0), F, Y)
    v, u = solution.features(ACROSS, H)
    assert_close(solution.mean(ACROSS, H), weights[:, :15] @ Y)
    assert_close(v @ v.T - u @ u.T, weights @ right.T)


def test_loo_matches_leaving_each_run_out():
    F = linear(X)
    whole = Solution(factorise(R, 0), F, Y)
    for i in range(15):
        rest = torch.arange(15) != i
        without = Solution(factorise(R[rest][:, rest], 0), F[rest], Y[rest])
        v, u = without.features(R[[i]][:, rest], F[[i]])
        assert_close(whole.loo.error[i], Y[i] - without.mean(R[[i]][:, rest], F[[i]])[0])
        assert_close(whole.loo.variance[i], whole.variance[0] * (1 - v.square().sum() + u.square().sum()))


def test_extending_gives_the_whole_factor():
    extended = extend(factorise(R[:12, :12], 1e-8), R[12:, :12], R[12:, 12:])
    assert_close(extended.lower, factorise(R, 1e-8).lower)


def test_a_singular_matrix_gets_the_least_nugget_that_works():
    assert factorise(torch.ones(5, 5, dtype=torch.float64), 0).nugget == 1e-13


@pytest.mark.parametrize(("name", "nu"), [("matern32", 1.5), ("matern52", 2.5)])
def test_products_match_gpytorch(name, nu):
    theirs = (MaternKernel(nu, active_dims=[0]) * MaternKernel(nu, active_dims=[1])).double()
    ours = ProductKernel(name, 2)
    ours.lengthscale = theirs.kernels[0].lengthscale.item() * torch.ones(2, dtype=torch.float64)
    assert_close(ours(X, POINTS).to_dense(), theirs(X, POINTS).to_dense())
    assert_close(ours(X, diag=True), torch.ones(15, dtype=torch.float64))


def test_anova_kernel_by_hand():
    factors = 0.5 + 0.5 * np.exp(-0.5 * (np.array([0.2, 0.6]) / 0.5) ** 2)
    two = torch.tensor([[0.1, 0.9], [0.3, 0.3]], dtype=torch.float64)
    assert AnovaKernel("rbf", 2)(two).to_dense()[0, 1].item() == pytest.approx(factors.prod())


def test_blocks_of_pairs_change_nothing(monkeypatch):
    def evaluate():
        return evaluated(
            fit_at(sample_of(X, Y, Basis(linear, True)), AnovaKernel("matern52", 2), np.zeros(4), 1e-6)
        )

    whole = evaluate()
    monkeypatch.setattr(pairs, "CPU_BLOCK", 32)
    monkeypatch.setattr(pairs, "KEPT_BLOCKS", 0)
    np.testing.assert_allclose(evaluate(), whole, rtol=1e-7)


@pytest.mark.parametrize("groups", [None, torch.arange(15) % 6, torch.arange(15) // 2])
def test_panels_change_nothing(monkeypatch, groups):
    def solved():
        solution = Solution(factorise(R, 1e-6), linear(X), Y)
        return solution.factor.lower, *solution.left_out_together(groups)

    whole = solved()
    monkeypatch.setattr(solver, "PANEL", 4)
    assert_close(solved(), whole)
    assert factorise(torch.ones(9, 9, dtype=torch.float64), 0).nugget == 1e-13
