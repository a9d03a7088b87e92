import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.likelihoods import evaluated, fit_at, sample_of
from tests.helpers import SQUARE, design, emulate, points, uniform
from vigf_torch.analysis.report import write_report
from vigf_torch.models.kernels import AnovaKernel
from vigf_torch.outputs.pca import PCA

TIMES = np.linspace(0, 1, 60)
X, FRESH = design(30, 2).numpy(), uniform(200, 2).numpy()


def pulse(x):
    return (1 + x[..., 1:]) * np.exp(-(((TIMES - 0.3 - 0.4 * x[..., :1]) / 0.15) ** 2))


def field(x):
    return pulse(x).reshape(*x.shape[:-1], 6, 10)


@pytest.fixture(scope="module")
def emulator():
    return vt.fit(X, {"pulse": pulse(X), "peak": 1 + X[:, 1]}, SQUARE)


def test_a_curve_is_predicted_and_judged_truly(emulator):
    mean, std = emulator.predict(FRESH, "pulse")
    assert mean.shape == std.shape == (200, 60)
    assert_allclose(emulator.mean(FRESH, "pulse"), mean)
    found, stated = emulator.test(FRESH, {"pulse": pulse(FRESH)}, "pulse"), emulator.validate("pulse")
    assert found.q2 == pytest.approx(
        1 - np.mean((mean - pulse(FRESH)) ** 2) / pulse(FRESH).var(axis=0).mean()
    )
    assert found.nrmse < stated.nrmse < 0.02
    assert found.coverage > 0.9
    assert emulator.check() == []


def test_what_cannot_work_is_refused(emulator):
    with pytest.raises(vt.InputError, match="different shapes, so name one"):
        emulator.predict(FRESH)
    with pytest.raises(vt.InputError, match="no single BoTorch model"):
        _ = emulator.model
    with pytest.raises(vt.InputError, match="error has one number, but its standard deviation pulse"):
        vt.fit(X, {"pulse": pulse(X), "error": X[:, 0]}, noisy={"error": "pulse"})
    with pytest.raises(vt.InputError, match="Too many values"):
        vt.Campaign(SQUARE).add(X[:1], {"huge": np.zeros((1, 1_000_001))})


def test_the_shared_likelihood_is_that_of_the_stacked_outputs():
    unit, Y, kernel = design(9, 2), torch.randn(3, 9, dtype=torch.float64), AnovaKernel("matern52", 2)
    data, theta = sample_of(unit, Y), np.array([-1, -0.5, 0.3, 1])
    Y = Y / data.scale

    def by_hand(theta):
        features, correlate = kernel.at(theta)
        R = correlate(features(unit), features(unit)) + 0.01 * torch.eye(9)
        residuals = Y - (Y @ R.inverse().sum(dim=1) / R.inverse().sum())[:, None]
        return 4.5 * ((residuals @ R.inverse() * residuals).sum() / 9).log() + R.logdet() / 2

    (loss,), gradient = np.split(evaluated(fit_at(data, kernel, theta, 0.01))[0], [1])
    assert loss / data.information == pytest.approx(by_hand(torch.tensor(theta)).item())
    assert_allclose(
        gradient[:-1] / data.information, torch.func.grad(by_hand)(torch.tensor(theta)), rtol=1e-5
    )


@pytest.mark.parametrize("places", [8, 300])
def test_components_are_the_svds_and_know_what_they_miss(places):
    rng = np.random.default_rng(0)
    Y, fresh = np.split(
        rng.normal(size=(2040, 3)) @ rng.normal(size=(3, places)) * 5 + rng.normal(size=(2040, places)), [40]
    )
    found, sizes = PCA.of(Y).first(3), np.linalg.svd(Y - Y.mean(axis=0), compute_uv=False)
    assert_allclose(np.linalg.norm(found.scores, axis=0) * found.scale * places**0.5, sizes[:3])
    centred = fresh - found.centre
    missed = centred - centred @ found.shapes.T @ found.shapes / places
    assert found.scale**2 * found.truncation(Y).mean() == pytest.approx(np.mean(missed**2), rel=0.2)


def test_detail_that_cannot_be_predicted_is_truncated_and_goes_into_the_band():
    def rough(x, seed):
        return x[:, :1] * TIMES + np.random.default_rng(seed).normal(size=(len(x), 60)) * 0.05 * (TIMES > 0.5)

    emulator = vt.fit(X, {"y": rough(X, 0)}, SQUARE)
    assert len(emulator["y"].scales.lead.model.pca.shapes) <= 3
    std = emulator.predict(FRESH).std.mean(axis=0)
    assert std[40:].mean() == pytest.approx(0.05, rel=0.3)
    assert std[:20].mean() < 0.01
    assert emulator.test(FRESH, {"y": rough(FRESH, 1)}).coverage > 0.9


def test_a_positive_array_that_spans_decades_is_logged():
    def decay(x):
        return np.exp(8 * x[:, :1] - 6 * x[:, 1:] * TIMES)

    emulator = vt.fit(X, {"y": decay(X)}, SQUARE)
    assert emulator.transforms == {"y": "log"}
    assert_allclose(emulator.mean(FRESH), decay(FRESH), rtol=0.01)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_units_and_places_that_never_vary(scale):
    Y = np.column_stack([np.full(len(X), 0.1), pulse(X)])
    plain, scaled = (
        vt.fit(X, {"y": Y * each}, SQUARE, kernel="matern52").predict(FRESH) for each in (1, scale)
    )
    assert_allclose(np.divide(scaled, scale), plain, atol=1e-3)
    assert_allclose(plain.mean[:, 0], 0.1, rtol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 3, 12])
def test_few_runs_and_a_constant_array(count):
    same = vt.fit(X[:count], {"y": np.tile(TIMES, (count, 1))}, SQUARE).predict(FRESH[:2])
    assert_allclose(same.mean, [TIMES, TIMES])
    assert (same.std > 0.1).all() == (count <= 3)
    assert np.isfinite(vt.fit(X[:count], {"y": pulse(X[:count])}, SQUARE).predict(FRESH[:2])).all()


def test_sobol_indices_weigh_the_places_by_their_variance(emulator):
    uniforms = [stats.uniform()] * 2
    truth = stats.sobol_indices(func=lambda x: pulse(x.T).T, n=4096, dists=uniforms, rng=0)
    expected = np.average(truth.total_order, axis=0, weights=pulse(uniform(20_000, 2).numpy()).var(axis=0))
    assert_allclose(emulator.sensitivity("pulse")["total"], expected, atol=0.02)


def test_a_slipped_curve_is_named():
    (Y := pulse(X))[7] *= 10
    (finding,) = vt.fit(X, {"y": Y}, SQUARE, kernel="matern52").check()
    assert (finding.kind, finding.runs) == ("outlier", (7,))


def test_a_changed_shape_or_a_nan_fails_that_run_alone():
    curves = list(pulse(X[:8]))
    curves[0], curves[3][5] = curves[0][:59], np.nan
    runs = (campaign := vt.Campaign(SQUARE)).add(X[:8], {"pulse": curves})
    assert [run.id for run in runs if run.status == "failed"] == [0, 3]
    assert runs[0].error == "The simulator gave pulse as 59 values, but other runs gave 60 values."
    assert runs[3].error == "The simulator gave pulse[5] = nan."
    campaign.tell(run := campaign.ask()[0], {"pulse": field(run.x)})
    assert "as 6 x 10 values" in run.error
    with pytest.warns(vt.VigfWarning, match="Left out 2 failed runs"):
        assert len(vt.fit(X[:8], {"pulse": curves}, kernel="rbf").data) == 6


def test_a_first_run_of_the_wrong_shape_does_not_spend_the_budget(tmp_path):
    lengths, options = iter([59]), {"budget": 8, "kernel": "rbf", "path": tmp_path / "runs.db"}

    def simulator(x):
        return pulse(x)[: next(lengths, 60)]

    with pytest.raises(vt.CampaignError, match=r"exclude them \(0\), and the other results come back"):
        emulate(simulator, **options)
    (campaign := vt.Campaign.load(options["path"])).exclude(0)
    assert (len(campaign.data), campaign.retry()) == (3, [])
    assert len(emulate(simulator, **options).data) == 7
    with pytest.raises(vt.InputError, match="Run 0 has y as 59 values"):
        campaign.include(0)


def test_the_file_the_history_and_the_copies_keep_every_bit(tmp_path):
    def simulator(x):
        """It calls nothing of this module, which its workers would have to import, with torch."""
        return {"field": np.exp(-x[0] * TIMES - x[1] * TIMES**2).reshape(6, 10), "peak": x[1]}

    campaign = emulate(simulator, budget=9, workers=2, kernel="rbf", path=tmp_path / "runs.db")
    campaign.tell(0, campaign.runs[0].outputs)
    campaign.amend(1, {"field": np.zeros((6, 10))})
    campaign.amend(1, campaign.history()[-1].old["outputs"])
    for copy in (vt.Campaign.load(campaign.path), pickle.loads(pickle.dumps(campaign))):
        assert copy.runs == campaign.runs
        assert_array_equal(copy.data.arrays["field"], [simulator(run.x)["field"] for run in campaign.runs])
    frame = campaign.to_frame()
    assert_array_equal(
        vt.fit(frame[["x0", "x1"]], frame["field"], kernel="rbf").data.arrays["field"],
        campaign.data.arrays["field"],
    )
    with pytest.raises(ValueError, match="read-only"):
        campaign.runs[0].outputs["field"][0] = 0
    campaign.ask()
    (tmp_path / "copy.db").write_bytes(campaign.path.read_bytes())
    assert_allclose(points(vt.Campaign.load(tmp_path / "copy.db").ask(2)), points(campaign.ask(2)), atol=1e-6)


def test_a_saved_emulator_predicts_as_it_did(emulator, tmp_path):
    for copy in (
        vt.Emulator.load(emulator.save(tmp_path / "pulse.vigf")),
        pickle.loads(pickle.dumps(emulator)),
    ):
        assert_allclose(copy.predict(FRESH, "pulse"), emulator.predict(FRESH, "pulse"), atol=1e-9)
        assert copy.validate() == emulator.validate()


def test_numbered_columns_of_a_frame_are_tested_as_the_array(emulator):
    frame = pd.DataFrame(pulse(FRESH), columns=[f"pulse_{each:03}" for each in range(60)]).iloc[:, ::-1]
    assert emulator.test(FRESH, frame, "pulse") == emulator.test(FRESH, {"pulse": pulse(FRESH)}, "pulse")


def test_the_design_serves_the_whole_array():
    """Its mean never varies, and only a few places are hard, near one end of one input."""

    def simulator(x):
        hard = np.sin(40 * x[0]) * np.exp(-8 * x[0])
        return np.r_[hard, -hard, 0.2 * x[0] * (TIMES - 0.5)]

    assert np.mean(points(emulate(simulator, [(0, 1)], budget=20).runs) < 0.5) >= 0.6


def test_a_cheap_level_lends_its_shapes():
    campaign = vt.Campaign(SQUARE, levels=2, initial=[0, 0], kernel="matern52", seed=0)
    campaign.add(X, {"y": 0.7 * pulse(X) + TIMES}, level=0)
    campaign.add(X[:5], {"y": pulse(X[:5])})
    alone = vt.fit(X[:5], {"y": pulse(X[:5])}, SQUARE, kernel="matern52")
    assert campaign.emulator.test(FRESH, pulse(FRESH)).nrmse < alone.test(FRESH, pulse(FRESH)).nrmse / 5
    assert np.isfinite(campaign.emulator["y"].validation()).all()
    assert len({tuple(run.x) for run in campaign.ask(3)}) == 3


@pytest.mark.filterwarnings("ignore::vigf_torch.VigfWarning")
@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_zero_under_the_logarithm_steers_as_if_it_had_always_been_there(tmp_path, is_resumed):
    Y = np.exp(6 * X[:13, :1] - 3 * X[:13, 1:] * TIMES)
    Y[12, 0] = 0
    options = {"transform": "log", "kernel": "matern52", "seed": 0}
    late, early = vt.Campaign(SQUARE, path=tmp_path / "runs.db", **options), vt.Campaign(SQUARE, **options)
    late.add(X[:12], {"y": Y[:12]})
    late.cancel(late.ask()[0])
    late.add(X[12:13], {"y": Y[12:]})
    late = vt.Campaign.load(late.path) if is_resumed else late
    early.add(X[:13], {"y": Y})
    assert late.driver.running_error() == pytest.approx(early.driver.running_error())


def test_a_target_stops_the_campaign():
    campaign = emulate(
        lambda x: x[0] * TIMES + x[1] ** 2 * TIMES**2, budget=40, target_nrmse=0.02, kernel="matern52"
    )
    assert len(campaign.runs) < 25


@pytest.fixture(scope="module")
def small():
    return vt.fit(X[:12], {"pulse": pulse(X[:12]), "field": field(X[:12])}, SQUARE, kernel="matern52")


def test_the_plots(small):
    (line,) = vt.plots.prediction(small, "pulse", at={"x0": 0.2}, ax=Figure().add_subplot())
    assert_allclose(line.lines[-1].get_ydata(), small.mean([0.2, 0.5], "pulse")[0])
    mean, doubt = vt.plots.prediction(small, "field", ax=Figure().subplots(2))
    assert_allclose(mean.images[0].get_array(), small.mean([0.5, 0.5], "field")[0])
    assert_allclose(doubt.images[0].get_array(), 1.96 * small.predict([0.5, 0.5], "field").std[0], rtol=1e-4)


@pytest.mark.slow
def test_the_report(small, tmp_path):
    text = write_report(small, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The worst run." in text
    assert "What field looks like" in text


def test_lists_in_a_list_of_dicts_are_held_to_one_shape():
    results = [{"curve": 1.0}, *({"curve": [n, n + 1, n * n]} for n in range(4)), {"curve": [1, 2]}]
    runs = vt.Campaign({"x": (0, 5)}).add(range(6), results)
    assert [run.status for run in runs] == ["failed", *["done"] * 4, "failed"]


def test_a_series_with_names_is_several_outputs():
    campaign = vt.Campaign({"x": (0, 1)})
    campaign.tell(run := campaign.ask()[0], pd.Series({"lift": 1.0, "drag": 2.0}))
    assert run.outputs == {"lift": 1, "drag": 2}


def test_the_only_result_may_be_amended_to_another_shape():
    campaign = vt.Campaign({"x": (0, 1)})
    campaign.tell(run := campaign.ask()[0], np.ones(3))
    campaign.amend(run, np.ones(4))
    assert (run.status, run.outputs["y"].shape) == ("done", (4,))
