"""What must hold on any device. `test_devices.py` runs this file once for each."""

from copy import deepcopy

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import vigf_torch as vt
from benchmarks.harness.second_device import HostTransfers, second_device
from tests.helpers import design, emulate, points, ripple, uniform, unit_bounds, wave

X, AT, BOUNDS = design(12, 2), uniform(5, 2), unit_bounds(2)
# A GPU rounds differently, which moves the fitted parameters a little.
CLOSE = {"rtol": 1e-3, "atol": 1e-3, "check_device": False}


@pytest.fixture
def device(request):
    if request.config.getoption("--device") == "cuda":
        yield torch.device("cuda", 0)
    else:
        with second_device() as simulated:
            yield simulated


def model_on(device, kernel="matern52"):
    return vt.Kriging(X.to(device), wave(X).to(device), bounds=BOUNDS.to(device), kernel=kernel).fit()


def agree(compute, device):
    result = compute(device)
    assert result.device == device
    assert_close(result.cpu(), compute("cpu"), **CLOSE)


@pytest.mark.parametrize("kernel", ["auto", "paper", gpytorch.kernels.MaternKernel(ard_num_dims=2)])
def test_fit_and_predict(device, kernel):
    def compute(where):
        model = model_on(where, kernel).condition_on_observations(AT[:1].to(where), wave(AT[:1]).to(where))
        posterior = model.posterior(AT.to(where))
        return torch.cat([posterior.mean[:, 0], posterior.variance[:, 0], model.loo().error])

    agree(compute, device)


def test_a_model_moves(device):
    agree(lambda where: model_on("cpu").to(where).posterior(AT.to(where)).mean, device)


@pytest.mark.parametrize("criterion", [vt.MSE, vt.EIGF, vt.VIGF, vt.PVIGF])
def test_criteria_and_propose(device, criterion):
    def compute(where):
        acquisition = criterion(model_on(where), X_pending=AT[:1].to(where))
        batch = vt.propose(acquisition, BOUNDS.to(where), q=2, seed=0, steps=3)
        return torch.cat([acquisition(AT[1:, None].to(where)), batch.flatten()])

    agree(compute, device)


def test_levels(device):
    def compute(where):
        lower, X = model_on(where), AT.to(where)
        model = vt.HierarchicalKriging(X, wave(X).exp(), lower=lower, kernel="paper").fit()
        return vt.propose(vt.VIGF_HK(model, costs=[1, 5]), BOUNDS.to(where), q=2, seed=0, steps=2)

    agree(compute, device)


def test_their_model(device):
    agree(lambda at: vt.PVIGF(SingleTaskGP(X.to(at), wave(X).to(at)).eval())(AT[None].to(at)), device)


def test_transfers_do_not_grow_with_the_search(device):
    acquisition, bounds = vt.PVIGF(model_on(device)), BOUNDS.to(device)

    def transfers(**effort):
        with HostTransfers() as counter:
            vt.propose(acquisition, bounds, q=2, seed=0, steps=3, **effort)
        return counter.sizes

    transfers()
    few, many = transfers(num_restarts=2, raw_samples=16), transfers(num_restarts=64, raw_samples=20_000)
    print(f"Transfers in a proposal: {len(few)} and {len(many)}")
    assert 0 < len(many) <= len(few)
    assert max(many) == 1


def test_a_fit_seldom_waits_for_the_device(device):
    with HostTransfers() as counter:
        model = model_on(device, "auto")
    assert len(counter.sizes) <= 100
    assert model.train_targets.device == device


@pytest.mark.parametrize("criterion", ["vigf", "integrated"])
def test_a_long_batch_seldom_waits_for_the_device(device, criterion):
    def begun(at):
        campaign = vt.Campaign([(0, 1)] * 2, seed=0, kernel="paper", criterion=criterion, device=at)
        campaign.add(X.numpy(), wave(X).numpy())
        campaign.driver.prepare()
        return campaign

    campaign = begun(device)
    with HostTransfers() as counter:
        runs = campaign.ask(64)
    assert counter.waits < 32
    np.testing.assert_allclose(points(runs[:8]), points(begun("cpu").ask(64)[:8]), atol=1e-9)


def test_a_campaign_with_constraints_failures_and_integers(device):
    def simulator(x):
        return {"a": ripple(x / [1, 9]), "b": np.nan if x[0] > 0.8 else x[1] * x[0]}

    options = {"budget": 10, "kernel": "paper", "feasible": lambda x: x[0] > 0.1}
    there, here = (emulate(simulator, [(0, 1), (0, 9, "int")], device=d, **options) for d in (device, "cpu"))
    assert "failed" in {run.status for run in there.runs}
    np.testing.assert_allclose(points(there.runs), points(here.runs), atol=1e-3)


def test_a_campaign(device):
    there, here = (
        emulate(ripple, budget=10, batch_size=2, kernel="paper", device=d) for d in (device, "cpu")
    )
    assert there.model.train_targets.device == device
    np.testing.assert_allclose(points(there.runs), points(here.runs), atol=1e-3)
    np.testing.assert_allclose(there.predict(AT), here.predict(AT), atol=1e-3)
    assert there.validate() == pytest.approx(here.validate(), rel=1e-2)


def test_arrays_categories_and_noise(device):
    def simulator(x, kind, seed):
        noise = np.random.default_rng(seed).normal(size=4) / 20
        return {"curve": np.sin(x * np.arange(4) + len(kind)) + noise, "peak": x * len(kind) + noise[0]}

    inputs, options = {"x": (0, 1), "kind": ["a", "bb", "cccc"]}, {"noisy": True, "kernel": "matern52"}
    data = (campaign := emulate(simulator, inputs, budget=11, initial=10, device=device, **options)).data
    on_cpu = vt.fit(data.X, {name: data.results(name) for name in data.outputs}, inputs, **options)
    for name in data.outputs:
        assert_close(
            campaign.emulator.predict([0.5, "bb"], name),
            on_cpu.predict([0.5, "bb"], name),
            rtol=0.05,
            atol=0.02,
        )


def test_the_simulators_own_derivatives(device):
    x = X.numpy()
    results = {"y": np.sin(3 * x).sum(axis=1), "dy": 3 * np.cos(3 * x)}
    emulator = vt.fit(x, results, gradients={"y": "dy"}, kernel="rbf", device=device)
    assert_close(emulator.predict(AT.numpy()).mean, np.sin(3 * AT.numpy()).sum(axis=1), **CLOSE)
    assert emulator.model.fit().posterior(AT.to(device)).mean.device == device


def test_gradients_propagation_and_calibration(device):
    def compute(on):
        x = np.linspace(0, 1, 9)
        emulator = vt.fit(
            x, {"y": x**3 + x, "curve": (x[:, None] + [1, 2]) ** 3}, kernel="matern32", device=on
        )
        found = vt.calibrate(emulator, {"y": 0.625}, {"y": 0.01}, size=400)
        assert abs(found.samples["x0"].mean() - 0.5) < 0.005
        mean = vt.propagate(emulator, outputs="y", size=64).samples["y"].mean()
        return torch.tensor(
            [mean, *emulator.gradient([0.3], "y").flat, *emulator.gradient([0.3], "curve").flat]
        )

    assert_close(compute(device), compute("cpu"), rtol=1e-4, atol=0)


def test_more_outputs_cost_few_more_operations_and_round_trips(device):
    def counted(count):
        Y = {f"y{k}": wave(X ** (1 + k / 10))[:, 0].numpy() for k in range(count)}
        with HostTransfers() as counter:
            vt.fit(X.numpy(), Y, device=device)
        return counter

    one, many = counted(1), counted(8)
    assert len(many.sizes) <= 100
    assert many.operations <= 2.5 * one.operations


def test_all_of_a_model_moves(device):
    lower = model_on("cpu")
    fine = vt.HierarchicalKriging(AT, wave(AT).exp(), torch.full((5, 1), 1e-4), lower=lower, kernel="paper")
    fantasy = lower.fantasize(AT[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    for model in (fine.fit(), fantasy):
        expected = model.mean_module(AT), model.posterior(AT / 2).variance
        moved, at = deepcopy(model).to(device), AT.to(device)
        found = moved.mean_module(at), moved.posterior(at / 2).variance
        assert {each.device for each in found} == {device}
        assert_close([each.cpu() for each in found], expected, **CLOSE)


def test_a_nan_among_the_correlations_is_the_usual_error(device):
    class Broken(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **options):
            return (x1 @ x2.mT - 0.5).sqrt()

    model = vt.Kriging(X.to(device), wave(X).to(device), kernel=Broken())
    with pytest.raises(vt.InputError, match="expected a finite, positive semi-definite matrix"):
        model.posterior(AT.to(device))


def test_known_noise_and_repeats_use_no_sum_that_would_not_repeat(device):
    def compute(where):
        runs, variances = X.repeat(2, 1).to(where), (0.01 + X[:, :1] / 50).repeat(2, 1).to(where)
        y = wave(runs) + (uniform(24, 1) / 10).to(where)
        model = vt.Kriging(runs, y, variances, kernel="matern52", noisy=True).fit()
        return model.posterior(AT.to(where)).mean

    agree(compute, device)


def test_gradients_at_many_points_take_little_memory(device):
    runs = uniform(200, 10).numpy()
    emulator = vt.fit(runs, ripple(runs), [(0, 1)] * 10, kernel="matern52", transform=None, device=device)
    emulator.mean(runs)
    with HostTransfers() as counter:
        emulator.gradient(uniform(3000, 10).numpy())
    assert counter.largest <= 2**21
