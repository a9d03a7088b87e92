import pickle

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from numpy.testing import assert_allclose

import vigf_torch as vt
from benchmarks.harness.likelihoods import evaluated, fit_at, flat, sample_of
from tests.helpers import design, emulate, points, slow, unit_bounds
from vigf_torch.analysis.report import write_report
from vigf_torch.models.kernels import AnovaKernel
from vigf_torch.models.priors import precisions

LINE, GRID = {"x": (0, 1)}, np.linspace(0.02, 0.98, 49)


def truth(x):
    return np.sin(5 * x)


def deviation(x):
    return 0.03 * np.exp(2.5 * x)


def simulator(x, seed):
    return truth(x) + deviation(x) * np.random.default_rng(seed).normal(size=np.shape(x))


@pytest.fixture(scope="module")
def emulator():
    x = np.linspace(0, 1, 40).repeat(5)
    return vt.fit({"x": x}, simulator(x, 0), noisy=True)


@pytest.mark.parametrize("restricted", [False, True])
def test_sites_give_the_likelihood_of_all_their_runs(restricted):
    X = design(6, 2).repeat_interleave(torch.tensor([1, 4, 2, 1, 3, 5]), dim=0)
    y, kernel, penalty = (
        torch.randn(16, dtype=torch.float64),
        AnovaKernel("matern52", 2),
        flat if restricted else None,
    )

    def of_all_runs(point):
        features, correlate = kernel.at(point[:-1])
        R = correlate(features(X), features(X)) + point[-1].exp() * torch.eye(16).double()
        residuals = y - y @ R.inverse().sum(dim=1) / R.inverse().sum()
        loss = (16 - restricted) * (residuals @ R.inverse() @ residuals).log() + R.logdet()
        priors = torch.tensor(precisions(kernel, penalty)) @ point[:-1].square()
        return (loss + restricted * R.inverse().sum().log() + priors) / 2

    gathered = sample_of(X, y)
    assert gathered.n == 6
    first, second = evaluated(
        *(fit_at(gathered, kernel, np.full(4, each), 0.3 + each, penalty) for each in (0, 0.5))
    )
    points = [torch.tensor([*[each] * 4, np.log(0.3 + each)]) for each in (0, 0.5)]
    assert first[0] - second[0] == pytest.approx(float(of_all_runs(points[0]) - of_all_runs(points[1])))
    assert_allclose(first[1:], torch.func.grad(of_all_runs)(points[0]), atol=1e-9)


def test_twenty_thousand_repeats_cost_only_their_sites():
    X = design(10, 1).repeat(2000, 1)
    with pytest.warns(vt.VigfWarning, match="taken as noise"):
        model = vt.Kriging(
            X, torch.from_numpy(truth(X.numpy())) + 0.1 * torch.randn_like(X), kernel="rbf"
        ).fit()
    assert model.mixture().gps[0].solution.factor.lower.shape == (10, 10)
    noise = model.posterior(X[:1], observation_noise=True).variance - model.posterior(X[:1]).variance
    assert noise.sqrt().item() == pytest.approx(0.1, rel=0.02)


def test_known_noise_gives_the_textbook_posterior():
    X = torch.cat([design(12, 1), design(12, 1)[:3]])
    variances, at = 0.1 * X**2 + 1e-4, torch.tensor([[0.3], [0.9]], dtype=torch.float64)
    Y = (5 * X).sin() + variances.sqrt() * torch.randn_like(X)
    model = vt.Kriging(X, Y, variances, bounds=unit_bounds(1), kernel="matern52").fit()
    scale = model.mixture().gps[0].process_variance
    K, k = (scale * model.covar_module(each, X).to_dense().detach() for each in (X, at))
    inverse = (K + variances[:, 0].diag()).inverse()
    beta, unexplained = (inverse @ Y).sum() / inverse.sum(), 1 - (k @ inverse).sum(dim=1)
    assert_allclose(model.posterior(at).mean, beta + k @ inverse @ (Y - beta), rtol=1e-3)
    expected = scale - (k @ inverse * k).sum(dim=1) + unexplained**2 / inverse.sum()
    assert_allclose(model.posterior(at).variance[:, 0], expected, rtol=1e-3)


def test_known_noise_goes_on_through_botorchs_methods():
    X = design(10, 1)
    model = vt.Kriging(X, (5 * X).sin(), train_Yvar=torch.full_like(X, 0.01)).fit()
    new, far = X[:1] + 0.03, torch.full((1, 1), 3.0)
    sure, unsure = (model.condition_on_observations(new, far, noise=far * each) for each in (1e-8, 1e4))
    assert sure.posterior(new).mean.item() == pytest.approx(3, abs=0.01)
    assert unsure.posterior(new).mean.item() == pytest.approx(model.posterior(new).mean.item(), abs=0.01)
    fantasy = model.fantasize(new[None], SobolQMCNormalSampler(torch.Size([4])))
    assert fantasy.batch_shape == (4, 1)
    assert fantasy.posterior(new).variance.max() < 0.01
    assert_allclose(pickle.loads(pickle.dumps(model)).posterior(new).variance, model.posterior(new).variance)
    exact = vt.Kriging(X, (5 * X).sin(), torch.zeros_like(X), kernel="matern52").fit()
    assert_allclose(exact.posterior(X).mean, (5 * X).sin(), atol=1e-6)
    for wrong, message in ((-torch.ones_like(X), "0 or more"), (X[:3], "shape 10 x 1")):
        with pytest.raises(vt.InputError, match=message):
            vt.Kriging(X, X, wrong)


def test_the_noise_is_learnt_over_the_box(emulator):
    (mean, doubt), new = emulator.predict(GRID), emulator.predict(GRID, noise=True)
    assert_allclose(np.sqrt(new.std**2 - doubt**2), deviation(GRID), rtol=0.35)
    assert np.mean(abs(mean - truth(GRID)) < 1.96 * doubt) > 0.85
    assert (doubt < new.std / 2).all()
    fresh = GRID.repeat(100)
    assert 0.92 < emulator.test(fresh, simulator(fresh, 1)).coverage < 0.98
    assert emulator.check() == []


def test_it_is_learnt_without_repeats_too():
    x = np.linspace(0, 1, 150)
    low, high = (
        vt.fit(x, simulator(x, 0), noisy=True)
        .model.posterior(torch.tensor([[0.1], [0.9]]), observation_noise=True)
        .variance
    )
    assert 0.5 < (high / low).sqrt() / (deviation(0.9) / deviation(0.1)) < 1.5


def test_a_skewed_output_keeps_its_mean():
    x = np.linspace(0, 1, 30).repeat(20)
    y = np.exp(2 * x) * np.random.default_rng(0).exponential(size=len(x))
    assert np.mean(vt.fit(x, y, noisy=True).mean(GRID) / np.exp(2 * GRID)) == pytest.approx(1, abs=0.1)


def test_copies_keep_the_noise(emulator, tmp_path):
    for copy in (
        vt.Emulator.load(emulator.save(tmp_path / "noisy.vigf")),
        pickle.loads(pickle.dumps(emulator)),
    ):
        assert_allclose(copy.predict(GRID, noise=True), emulator.predict(GRID, noise=True))
    model, at = emulator.model, torch.tensor([[0.1], [0.9]], dtype=torch.float64)
    (loaded := vt.Kriging(model.train_inputs[0], model.train_targets[:, None], noisy=True)).load_state_dict(
        model.state_dict()
    )
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        assert_allclose(*(each.posterior(at, observation_noise=True).variance for each in (copy, model)))


def test_a_simulator_may_state_its_own_errors(tmp_path):
    def stating(x, seed):
        error = 3.0 if seed % 4 == 0 else 0.01
        return {"flux": truth(x) + error * np.random.default_rng(seed).normal(), "error": error}

    options = {"noisy": {"flux": "error"}, "kernel": "matern52", "path": tmp_path / "runs.db"}
    emulate(stating, LINE, budget=24, **options)
    emulator = vt.Emulator.load(vt.Campaign.load(options["path"]).emulator.save(tmp_path / "flux.vigf"))
    assert emulator.outputs == ("flux",)
    assert abs(emulator.mean(GRID) - truth(GRID)).max() < 0.15
    with pytest.raises(vt.CampaignError, match="Unknown output in noisy: 'eror'"):
        emulate(stating, LINE, budget=24, noisy={"flux": "eror"})


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["integrated", "vigf"])
def test_the_design_repeats_sites_and_is_not_lured_by_noise(criterion):
    def loud(x, seed):
        return np.sin(12 * x) * (x < np.pi / 4) + np.random.default_rng(seed).normal() * (
            1.0 if x > 0.8 else 0.05
        )

    x = points(emulate(loud, LINE, budget=80, batch_size=4, noisy=True, criterion=criterion).runs)
    assert np.mean(x > 0.8) < 0.6
    assert len(np.unique(x)) < len(x) or criterion == "vigf"


def test_a_box_of_choices_is_repeated_with_new_seeds(tmp_path):
    seeds = []

    def dice(kind, seed):
        seeds.append(seed)
        return np.random.default_rng(seed).normal(len(kind))

    campaign = emulate(
        dice, {"kind": ["a", "bbb"]}, budget=12, noisy=True, kernel="rbf", path=tmp_path / "runs.db"
    )
    assert [run.seed for run in vt.Campaign.load(campaign.path).runs] == seeds
    assert len(set(seeds)) == 12
    assert all(0 < each < 2**31 for each in seeds)
    assert campaign.settings.criterion == "integrated"
    with pytest.raises(vt.InputError, match=r"noisy: the campaign .* call revise"):
        vt.Campaign({"kind": ["a", "bbb"]}, noisy=False, path=campaign.path)


def test_a_simulator_that_is_not_said_to_be_noisy_keeps_its_own_seed():
    campaign = emulate(lambda x, seed=7: seed, LINE, budget=3)
    assert [(run.seed, run.outputs["y"]) for run in campaign.runs] == [(None, 7)] * 3


@pytest.mark.slow
def test_the_target_is_for_the_mean():
    campaign = emulate(
        simulator, LINE, budget=300, batch_size=10, noisy=True, target_nrmse=0.04, kernel="matern52"
    )
    assert len(campaign.runs) < 300
    assert np.sqrt(np.mean((campaign.emulator.mean(GRID) - truth(GRID)) ** 2)) < 2 * 0.04 * 2


@pytest.mark.slow
def test_levels_and_arrays_may_be_noisy():
    def curve(x, seed):
        return {
            "curve": truth(x) * GRID + 0.05 * np.random.default_rng(seed).normal(size=49),
            "end": simulator(x, seed),
        }

    emulator = emulate(
        [curve, curve], LINE, budget=40, initial=[20, 12], batch_size=4, noisy=True, kernel="matern52"
    ).emulator
    (mean, doubt), new = emulator.predict([0.5], "curve"), emulator.predict([0.5], "curve", noise=True)
    assert_allclose(mean[0], truth(0.5) * GRID, atol=0.1)
    assert doubt.mean() < new.std.mean() == pytest.approx(0.06, rel=0.4)
    assert emulator.mean([0.3], "end") == pytest.approx(truth(0.3), abs=0.15)


@pytest.mark.slow
def test_the_report_grades_the_average(tmp_path):
    x = np.linspace(0, 1, 10).repeat(40)
    y = x + np.random.default_rng(0).normal(size=len(x)) / 2
    text = write_report(vt.fit(x, y, noisy=True, kernel="rbf"), tmp_path / "report.html").read_text(
        encoding="utf-8"
    )
    assert "is fairly accurate" in text or "is rough" in text
    assert "More runs sharpen the average" in text


def test_runs_that_cannot_show_their_noise_are_a_finding():
    box, rng = {"n": (1, 9, "int")}, np.random.default_rng(0)
    once, twice = (
        vt.fit({"n": n}, n + rng.normal(size=len(n)), box, noisy=True)
        for n in (np.arange(1, 10), np.arange(1, 10).repeat(2))
    )
    assert "0 repeats" in once.check()[0].message
    assert not twice.check()
    assert "rare event" in vt.fit({"x": GRID}, 0 * GRID, noisy=True).check()[0].message


@pytest.mark.parametrize("stated", [5, slow(1e4)])
def test_a_run_that_states_a_large_error_is_no_suspect_and_does_no_harm(stated):
    errors = np.full(len(GRID), 0.02)
    y = truth(GRID) + errors * np.random.default_rng(0).normal(size=len(GRID))
    y[20], errors[20] = y[20] + 4, stated
    emulator = vt.fit({"x": GRID}, {"y": y, "error": errors}, noisy={"y": "error"})
    mean, std = emulator.predict(GRID)
    assert not emulator.check()
    assert max(abs(mean - truth(GRID)).mean(), std.max()) < 0.02
