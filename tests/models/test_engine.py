"""Fits that are computed as one batch are the fits that each would be alone."""

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize

import vigf_torch as vt
from benchmarks.harness.likelihoods import evaluated, fit_at, sample_of
from tests.helpers import design, uniform, wave
from vigf_torch.checks import suspects
from vigf_torch.models import selection
from vigf_torch.models.ascent import Problem, minimise
from vigf_torch.models.batching import Batched, Task, complete, together
from vigf_torch.models.family import FAMILY
from vigf_torch.models.likelihood import Batch
from vigf_torch.models.noise import Noise, find_repeats
from vigf_torch.outputs import folds


@pytest.fixture
def mixed():
    """Every kernel of the family and a user's own, on samples of several sizes. One has twins."""
    rng, fits = np.random.default_rng(0), []
    kernels = [(recipe.make(3), recipe.prior) for recipe in FAMILY]
    for place, (kernel, prior) in enumerate([*kernels, (gpytorch.kernels.RQKernel().double(), None)]):
        X = design(14 + place % 3, 3, seed=place)
        X[1] = X[0] + 1e-3 if place == 2 else X[1]
        theta = rng.normal(-0.5, 0.3, sum(each.numel() for each in kernel.parameters()))
        fits.append(fit_at(sample_of(X, wave(X)[:, 0]), kernel, theta, 10 ** -rng.uniform(2, 6), prior))
    return fits


def test_a_mixed_batch_gives_each_its_own_likelihood(mixed):
    for fit, row in zip(mixed, evaluated(*mixed), strict=True):
        alone = evaluated(fit)[0]
        assert_allclose([*row[: len(alone) - 1], row[-1]], alone, rtol=1e-7, atol=1e-8)


@torch.no_grad()
def test_a_mixed_batch_gives_each_its_own_diagnostics_and_slopes(mixed):
    for fit, found, slopes in zip(mixed, Batch(mixed).diagnostics(), Batch(mixed).slopes(), strict=True):
        for ours, alone in zip(found, Batch([fit]).diagnostics()[0], strict=True):
            assert_allclose(ours, alone, rtol=1e-6, atol=1e-9)
        assert_allclose(slopes, Batch([fit]).slopes()[0], rtol=1e-6, atol=1e-6)


def test_the_diagnostics_are_those_of_the_model():
    X = design(12, 2)
    model = vt.Kriging(X, wave(X), bounds=torch.tensor([[0.0, 0], [1, 1]]), kernel="matern52", nugget=1e-6)
    data = sample_of(X, wave(X)[:, 0])
    found = complete(fit_at(data, model.covar_module, np.log([0.5, 0.5]), 1e-6).judged()).diagnostics
    posterior = model.posterior(torch.tensor(data.design.probes))
    assert_allclose(data.centre + data.scale * found.probe_mean, posterior.mean[:, 0], atol=1e-9)
    assert_allclose(data.scale**2 * found.probe_variance, posterior.variance[:, 0], rtol=1e-6)
    assert_allclose(np.sort(data.scale * found.loo_error), np.sort(model.loo().error), atol=1e-9)


def test_ascents_end_where_scipys_does():
    """Rosenbrock's valley, in boxes that cut it off at different places. The last holds one parameter."""
    boxes = [
        [(-2, 2)] * 3,
        [(-2, 0.5), (-2, 2), (-2, 2)],
        [(-2, 2), (1.2, 2), (-2, 2)],
        [(-2, 2), (-2, 2), (2, 2)],
    ]
    problems = [Problem(np.array([0.3, 0.0, 0.0]), *np.transpose(box), 300, 1e-10, 1.0) for box in boxes]

    def objective(x):
        values, slopes = zip(
            *((optimize.rosen(each), optimize.rosen_der(each)) for each in x.numpy()), strict=True
        )
        return torch.tensor(np.array(values))[:, None], torch.tensor(np.array(slopes))

    points, _ = minimise(problems, lambda _: objective, torch.device("cpu"))
    for point, box in zip(points, boxes, strict=True):
        theirs = optimize.minimize(optimize.rosen, [0.3, 0, 0], jac=optimize.rosen_der, bounds=box, tol=1e-14)
        assert_allclose(point, theirs.x, atol=1e-4)


def test_ascents_in_a_batch_end_where_each_does_alone(mixed):
    def climb(fit):
        return fit.climbed([fit.theta], Noise(1e-3), evaluations=8)

    for fit, found in zip(mixed, complete(together(map(climb, mixed))), strict=True):
        assert_allclose(found.theta, complete(climb(fit)).theta, atol=1e-5)


def test_requests_are_answered_together_and_shared_work_is_done_once():
    calls = []

    def doubled(items):
        calls.append(items)
        return [2 * each for each in items]

    slow, quick = Batched(doubled, key=lambda _: 0, slow=True), Batched(doubled, key=lambda _: 0)
    shared = Task(slow(5))

    async def late():
        return await slow(await quick(1))

    async def reader():
        return await shared + 1

    assert complete(together([reader(), late(), reader(), slow(3)])) == [11, 4, 11, 6]
    assert calls == [[1], [5, 2, 3]]


def test_outputs_fitted_together_are_as_good_as_each_alone():
    X, AT = design(25, 2).numpy(), uniform(200, 2).numpy()
    functions = {"a": lambda x: np.sin(5 * x[:, 0]) + x[:, 1], "b": lambda x: np.exp(3 * x.sum(axis=1))}
    both = vt.fit(X, {name: f(X) for name, f in functions.items()}, [(0, 1)] * 2)
    for name, f in functions.items():
        alone = vt.fit(X, f(X), [(0, 1)] * 2)
        assert_allclose(both.mean(AT, name), alone.mean(AT), atol=1e-3 * np.ptp(f(X)))


def test_repeats_are_found_among_many_runs():
    X = uniform(400, 2)
    X[350], X[399], X[7] = X[3], X[3] + 1e-6, X[5] + 1e-10
    y = wave(X)[:, 0]
    y[7] += 1
    first, conflicts = find_repeats(X, y)
    assert (first != torch.arange(400)).nonzero()[:, 0].tolist() == [350, 399]
    assert first[[350, 399]].tolist() == [3, 3]
    assert conflicts == [[5, 7]]


@pytest.mark.slow
def test_many_runs_are_validated_truly_and_a_slip_among_them_is_named(monkeypatch):
    """The limits are lowered, so that 260 runs count as many."""
    for module, name, value in [(selection, "SELECTION_RUNS", 60), (selection, "FITTING_RUNS", 120)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(folds, "FITTING_RUNS", 120)
    monkeypatch.setattr(suspects, "MOST_RUNS", 70)
    monkeypatch.setattr(suspects, "MOST_IN_A_PART", 70)
    X, AT = uniform(260, 2).numpy(), uniform(2000, 2, seed=2).numpy()
    y, truth = (3 + abs(each[:, 0] - 0.4) ** 1.5 + np.sin(9 * each.prod(axis=1)) for each in (X, AT))
    emulator = vt.fit(X, y, [(0, 1)] * 2)
    stated, true = emulator.validate(), emulator.test(AT, truth)
    assert 0.5 < true.nrmse / stated.nrmse < 2
    assert true.coverage > 0.9
    y[200] *= 10
    assert [each.runs for each in vt.fit(X, y, [(0, 1)] * 2, kernel="matern32").check()] == [(200,)]


def test_huge_weights_do_not_shift_the_mean():
    X, AT = uniform(600, 3), uniform(500, 3, seed=2)
    model = vt.Kriging(X, (2 * X).sin().sum(dim=1, keepdim=True), kernel="rbf", lengthscale=4.0, nugget=1e-13)
    errors = (model.posterior(AT).mean[:, 0] - (2 * AT).sin().sum(dim=1)).detach()
    residuals = (model.posterior(X).mean[:, 0] - model.train_targets).detach()
    assert model.mixture().gps[0].solution.size > 1e7
    assert abs(residuals.mean()) < residuals.std() / 4
    assert errors.abs().mean() < 1e-3


def test_a_batch_too_large_for_the_memory_is_fitted_in_parts(monkeypatch):
    X = design(10, 2)
    Y = {name: wave(X**power)[:, 0].numpy() for name, power in [("a", 1), ("b", 1.5), ("c", 2)]}
    whole = vt.fit(X, Y, kernel="matern32")
    monkeypatch.setattr("vigf_torch.models.fit.MOST_CURVATURES", 1)
    monkeypatch.setattr("vigf_torch.outputs.core.NUMBERS_AT_ONCE", 40)
    assert_allclose(
        vt.fit(X, Y, kernel="matern32").predict(X.mean(dim=0)), whole.predict(X.mean(dim=0)), rtol=1e-5
    )
