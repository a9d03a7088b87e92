"""Emulators and campaigns that learn from the simulator's own derivatives."""

import pickle

import gpytorch
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import vigf_torch as vt
from examples.heat_spreader import HeatSpreader
from tests.helpers import design, emulate, nrmse, slow, uniform
from vigf_torch.analysis.report import write_report
from vigf_torch.space import Space

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

INPUTS = {"speed": (100, 900), "angle": (0, 0.2), "density": (0.01, 10, "log")}
GRADIENTS = {"lift": "dlift"}


def wing(speed, angle, density):
    """It takes numbers or columns."""
    lift = np.exp(speed / 500) * (2 + np.sin(20 * angle)) * density**0.2
    slopes = [lift / 500, lift * 20 * np.cos(20 * angle) / (2 + np.sin(20 * angle)), 0.2 * lift / density]
    return {"lift": lift, "dlift": np.stack(slopes, axis=-1)}


def inputs_of(n, seed=0):
    return Space(INPUTS).spread(design(n, 3, seed).numpy())


X, AT = inputs_of(12), inputs_of(300, seed=1)
Y, TRUTH = wing(*X.T), wing(*AT.T)["lift"]


def fitted(dlift=Y["dlift"], **options):
    return vt.fit(X, {"lift": Y["lift"], "dlift": dlift}, INPUTS, gradients=GRADIENTS, **options)


def error_of(emulator):
    return nrmse(emulator.mean(AT, "lift"), TRUTH)


@pytest.fixture(scope="module")
def emulator():
    return fitted()


@pytest.fixture(scope="module")
def without():
    return error_of(vt.fit(X, {"lift": Y["lift"]}, INPUTS))


def test_they_teach_and_the_bands_hold(emulator, without):
    low, high = emulator.interval(AT)
    assert emulator.outputs == ("lift",)
    assert error_of(emulator) < without / 10
    assert np.mean((low <= TRUTH) & (high >= TRUTH)) > 0.88
    assert error_of(emulator) / 2 < emulator.validate().nrmse < without / 2
    assert emulator.test(AT, wing(*AT.T)).nrmse == pytest.approx(error_of(emulator))


@pytest.mark.parametrize("transform", [None, "log"])
def test_they_are_in_the_users_units_on_any_scale(transform):
    points = inputs_of(40)
    results = wing(*points.T)
    found = vt.fit(points, results, INPUTS, gradients=GRADIENTS, transform=transform, kernel="matern52")
    sizes = abs(results["dlift"]).max(axis=0)
    assert_allclose(found.gradient(points) / sizes, results["dlift"] / sizes, atol=0.02)
    on_its_scale = found.model.posterior(torch.from_numpy(AT)).mean[:, 0].numpy()
    assert_allclose(np.exp(on_its_scale) if transform else on_its_scale, found.mean(AT), rtol=0.02)


def test_some_runs_and_inputs_may_lack_them(without):
    some = Y["dlift"].copy()
    some[:, 2], some[::3], some[1, 0] = np.nan, np.nan, np.inf
    rows = [None if np.isnan(row).all() else row for row in some]
    found = fitted(rows)
    assert len(found.data) == 12
    assert error_of(found) < without / 2


def test_tables_and_labels_give_the_same_derivatives():
    named = pd.DataFrame(Y["dlift"], columns=list(INPUTS))[["density", "speed", "angle"]]
    numbered = pd.DataFrame(Y["dlift"]).add_prefix("dlift_").assign(lift=Y["lift"])
    of_a_table = vt.fit(X, numbered, INPUTS, gradients=GRADIENTS, kernel="rbf")
    for found in (
        fitted(named, kernel="rbf"),
        fitted(torch.from_numpy(Y["dlift"]), kernel="rbf"),
        of_a_table,
    ):
        assert_array_equal(found.data.derivatives["lift"], Y["dlift"])


def test_the_order_of_the_runs_does_not_matter(emulator):
    backwards = vt.fit(X[::-1], {name: each[::-1] for name, each in Y.items()}, INPUTS, gradients=GRADIENTS)
    assert_allclose(backwards.mean(AT), emulator.mean(AT), rtol=1e-3)


def test_one_input_and_a_single_run():
    x = np.array([0.0, 1.5, 3.0])
    found = vt.fit({"x": x}, {"y": np.sin(x), "dy": np.cos(x)}, gradients={"y": "dy"})
    assert found.mean([0.7, 2.2]) == pytest.approx(np.sin([0.7, 2.2]), abs=0.02)
    alone = vt.fit([[0.5]], {"y": [1.0], "dy": [2.0]}, [(0, 1)], gradients={"y": "dy"})
    assert alone.gradient([0.5]).item() == pytest.approx(2, rel=0.05)


def test_inexact_ones_still_teach(without):
    found = fitted(Y["dlift"] * np.random.default_rng(0).normal(1.03, 0.05, X.shape))
    assert error_of(found) < without
    assert "gradients" not in [finding.kind for finding in found.check()]


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda G: G * [1, -1, 1], "angle"),
        (lambda G: G * [1000, 1, 1], "speed"),
        slow(lambda G: G * [1, np.pi / 180, 1], "angle"),
        slow(lambda G: G[:, [0, 2, 1]], "angle and density"),
        slow(lambda G: -G, "speed, angle and density"),
    ],
)
def test_wrong_ones_are_named_and_do_no_harm(spoil, named, tmp_path):
    words = f"derivatives of lift with respect to {named} contradict its values"
    with pytest.warns(vt.VigfWarning, match=words):
        found = fitted(spoil(Y["dlift"]))
    loaded = vt.Emulator.load(found.save(tmp_path / "wing.vigf"))
    (finding,) = (each for each in loaded.check() if each.kind == "gradients")
    assert words in finding.message
    sound = np.where([name in named for name in INPUTS], np.nan, Y["dlift"])
    expected = vt.fit(X, {"lift": Y["lift"]}, INPUTS) if np.isnan(sound).all() else fitted(sound)
    assert_allclose(found.mean(AT), expected.mean(AT))
    assert_allclose(loaded.mean(AT), found.mean(AT))


def ridge(points):
    a, b, c, d = points.T
    slopes = [4 * np.cos(4 * a) * b, np.sin(4 * a), d * np.exp(c * d), c * np.exp(c * d)]
    return {"y": np.sin(4 * a) * b + np.exp(c * d), "dy": np.column_stack(slopes)}


def spoilt(points, rows, factor):
    results = ridge(points)
    results["dy"][list(rows)] *= factor
    return results


RIDGE = {"inputs": [(0, 1)] * 4, "gradients": {"y": "dy"}}


@pytest.mark.parametrize(
    ("n", "rows", "factor"), [(15, (0, 5, 10), 0), (15, (7,), 100), slow(15, (2, 3), -1)]
)
def test_runs_with_wrong_ones_are_named_and_lose_only_those(n, rows, factor, tmp_path):
    points, at = np.random.default_rng(0).random((n, 4)), uniform(300, 4).numpy()
    with pytest.warns(vt.VigfWarning, match="contradict the other results in"):
        found = vt.fit(points, spoilt(points, rows, factor), **RIDGE)
    expected = vt.fit(points, spoilt(points, rows, np.nan), **RIDGE)
    loaded = vt.Emulator.load(found.save(tmp_path / "ridge.vigf"))
    assert [each.runs for each in loaded.check() if each.kind == "gradients"] == [rows]
    assert nrmse(found.mean(at), ridge(at)["y"]) < 0.05
    assert_allclose(found.predict(at), expected.predict(at))  # The bands rest on the folds.
    assert_allclose(loaded.predict(at), found.predict(at), rtol=1e-6)


@pytest.mark.slow
def test_every_run_is_tested_however_many_there_are():
    points = np.random.default_rng(0).random((60, 4))
    with pytest.warns(vt.VigfWarning, match="in 4 runs: 11, 12, 13 and 58"):
        vt.fit(points, spoilt(points, (11, 12, 13, 58), 0), **RIDGE, kernel="matern52", transform=None)


@pytest.mark.slow
def test_a_wrong_run_and_a_wrong_input_are_told_apart():
    points = np.random.default_rng(0).random((20, 4))
    results = spoilt(points, [4], 100)
    results["dy"][:, 1] *= -1
    with pytest.warns(vt.VigfWarning, match="The derivatives of y"):
        findings = vt.fit(points, results, **RIDGE).check()
    of_input, of_run = (each for each in findings if each.kind == "gradients")
    assert ("respect to x1 contradict" in of_input.message, of_run.runs) == (True, (4,))


@pytest.mark.slow
def test_wrong_runs_do_not_steer_a_campaign(tmp_path):
    points, proposed = np.random.default_rng(0).random((15, 4)), []
    for number, factor in enumerate((0, np.nan)):
        campaign = vt.Campaign(**RIDGE, path=tmp_path / f"{number}.db", seed=0)
        campaign.add(points, spoilt(points, (0, 5, 10), factor))
        campaign.ask()
        proposed.append(vt.Campaign.load(tmp_path / f"{number}.db").ask(1)[0].x)
    assert_allclose(*proposed, atol=1e-6)


def test_a_botorch_model_leaves_out_wrong_runs_and_stores_that():
    points, at = np.random.default_rng(0).random((15, 4)), uniform(20, 4)

    def model(factor):
        y, dy = map(torch.from_numpy, spoilt(points, [7], factor).values())
        return vt.Kriging(torch.from_numpy(points), y[:, None], train_gradients=dy, kernel="matern52")

    with pytest.warns(vt.VigfWarning, match=r"rows \[7\] of train_gradients"):
        found = model(100).fit()
    restored = model(100)
    restored.load_state_dict(found.state_dict())
    for twin in (restored, pickle.loads(pickle.dumps(found)), model(np.nan).fit()):
        assert_allclose(twin.posterior(at).mean.detach(), found.posterior(at).mean.detach(), rtol=1e-6)


def test_it_is_saved_and_pickled(emulator, tmp_path):
    expected = emulator.predict(AT)
    for twin in (
        vt.Emulator.load(emulator.save(tmp_path / "wing.vigf")),
        pickle.loads(pickle.dumps(emulator)),
    ):
        assert_allclose(twin.predict(AT), expected, rtol=1e-6)
        assert_array_equal(twin.data.derivatives["lift"], Y["dlift"])


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["auto", "matern52", "rbf", "paper"])
def test_it_is_exported(kernel, tmp_path):
    found = fitted(Y["dlift"] * np.random.default_rng(0).normal(1, 0.05, X.shape), kernel=kernel)
    session = onnxruntime.InferenceSession(found.export(tmp_path / "wing.onnx"))
    assert_allclose(session.run(None, {session.get_inputs()[0].name: AT}), found.predict(AT), atol=1e-5)


@pytest.mark.slow
def test_the_uses_and_the_report(emulator, tmp_path):
    assert vt.propagate(emulator).samples["lift"].mean() == pytest.approx(
        wing(*inputs_of(2000).T)["lift"].mean(), rel=0.01
    )
    assert emulator.sample(AT[:3], 200).mean(axis=0) == pytest.approx(TRUTH[:3], rel=0.02)
    assert "derivatives of lift" in write_report(emulator, tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize("with_a_place", [True, False])
def test_categories_have_none(with_a_place):
    def simulator(metal, x):
        slope = 4 * np.cos(4 * x) * {"tin": 1, "zinc": 2}[metal]
        return {
            "y": np.sin(4 * x) * {"tin": 1, "zinc": 2}[metal],
            "dy": [7, slope] if with_a_place else slope,
        }

    campaign = emulate(simulator, {"metal": ["tin", "zinc"], "x": (0, 1)}, gradients={"y": "dy"}, budget=8)
    assert campaign.emulator.mean({"metal": "zinc", "x": 0.3}) == pytest.approx(2 * np.sin(1.2), abs=0.01)


def test_a_bound_keeps_its_flat_runs_out():
    a, b = design(16, 2).numpy().T
    free = np.sin(3 * a) + b - 0.9
    slopes = np.column_stack([3 * np.cos(3 * a), np.ones(16)]) * (free > 0)[:, None]
    results, box = {"y": free.clip(0), "dy": slopes}, [(0, 1)] * 2
    found = vt.fit(np.c_[a, b], results, box, gradients={"y": "dy"}, output_bounds={"y": (0, None)})
    at = uniform(200, 2).numpy()
    assert nrmse(found.mean(at), (np.sin(3 * at[:, 0]) + at[:, 1] - 0.9).clip(0)) < 0.003
    assert_allclose(pickle.loads(pickle.dumps(found)).mean(at), found.mean(at), atol=1e-8)


@pytest.mark.parametrize("noisy", [slow(True), {"lift": "error"}])
def test_a_random_simulator_with_repeats(noisy):
    twice = np.vstack([X, X[:6]])
    results = wing(*twice.T) | ({} if noisy is True else {"error": np.full(18, 0.2)})
    results["lift"] = results["lift"] + np.random.default_rng(0).normal(0, 0.2, 18)
    found = vt.fit(twice, results, INPUTS, gradients=GRADIENTS, noisy=noisy)
    assert np.sqrt(np.mean((found.mean(AT) - TRUTH) ** 2)) < 0.2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gradients": "dlift"}, "expected outputs, each with another"),
        ({"gradients": {"lift": "lift"}}, "expected outputs, each with another"),
        ({"gradients": {"lfit": "dlift"}}, "output in gradients: 'lfit'.*lift"),
        ({"gradients": {"lift": "dlfit"}}, "has no 'dlfit', but it has 'dlift'"),
        ({"y": {"lift": Y["lift"]}}, "no run has any"),
        (
            {"y": Y | {"dlift": Y["dlift"][:, :2]}},
            "3 derivatives, in the order speed, angle and density, got 2",
        ),
        ({"y": Y | {"lift": np.ones((12, 5))}}, "lift is an array"),
        ({"kernel": gpytorch.kernels.RBFKernel()}, "need one of the named kernels"),
        ({"noisy": {"lift": "dlift"}}, "dlift is named in noisy too"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(vt.InputError, match=words):
        vt.fit(**{"X": X, "y": Y, "inputs": INPUTS, "gradients": GRADIENTS} | options)


def test_a_campaign_starts_small_and_goes_on_from_its_file(tmp_path, without):
    whole = emulate(wing, INPUTS, gradients=GRADIENTS, budget=9)
    emulate(wing, INPUTS, gradients=GRADIENTS, budget=7, path=tmp_path / "runs.db")
    resumed = emulate(wing, INPUTS, budget=9, path=tmp_path / "runs.db")
    assert (whole.settings.initial, whole.emulator.outputs) == ([5], ("lift",))
    assert_allclose(resumed.data.X, whole.data.X, rtol=1e-4)
    assert_array_equal(resumed.runs[0].outputs["dlift"], wing(**resumed.runs[0].inputs)["dlift"])
    assert error_of(resumed.emulator) < without / 3
    assert len(resumed.ask(3)) == 3


def test_a_run_counts_without_them_and_gets_them_later():
    campaign = vt.Campaign(INPUTS, gradients=GRADIENTS, seed=0)
    first, second, third, fourth = campaign.ask(4)
    campaign.tell(first, {"lift": 1.0})
    campaign.tell(second, {"lift": 2.0, "dlift": None})
    campaign.tell(third, {"lift": np.nan, "dlift": [1, 2, 3]})
    with pytest.raises(vt.InputError, match="expected dlift as 3 derivatives"):
        campaign.tell(fourth, {"lift": 3.0, "dlift": [1, 2]})
    with pytest.raises(vt.InputError, match="Expected the outputs"):
        campaign.tell(fourth, {"dlift": [1, 2, 3]})
    campaign.tell(fourth, 3.0)
    assert [run.status for run in campaign.runs] == ["done", "done", "failed", "done"]
    assert any("No run has derivatives of lift in dlift" in str(each) for each in campaign.emulator.check())
    campaign.tell(first, {"dlift": pd.Series({"density": 0.3, "speed": 0.1})})
    campaign.tell(second, {"dlift": [[np.nan, 5, 6]]})
    assert_array_equal(campaign.data.derivatives["lift"][:2], [[0.1, np.nan, 0.3], [np.nan, 5, 6]])
    assert campaign.to_frame().shape[0] == 4


def test_revise_keeps_each_derivative_with_its_input(tmp_path):
    campaign = vt.Campaign(INPUTS, path=tmp_path / "runs.db", kernel="matern52")
    campaign.add(X, Y)
    campaign.revise(gradients=GRADIENTS)
    with pytest.warns(vt.VigfWarning, match="derivatives in the order span, density, angle and speed"):
        campaign.revise({"span": (1, 2), **dict(reversed(INPUTS.items()))}, held={"span": 1.5})
    loaded = vt.Campaign.load(tmp_path / "runs.db")
    assert_array_equal(loaded.data.derivatives["lift"], np.c_[np.full(12, np.nan), Y["dlift"][:, ::-1]])
    loaded.revise(gradients=False)
    assert (loaded.outputs, dict(loaded.data.derivatives)) == (("lift",), {})
    loaded.revise(dict(INPUTS, span=(1, 2)))
    loaded.revise(gradients=GRADIENTS)
    assert_array_equal(loaded.data.derivatives["lift"][:, :3], Y["dlift"])


@pytest.mark.parametrize("criterion", ["integrated", *map(slow, ["eigf", "mse", "esloo", "mice"])])
def test_every_criterion(criterion, without):
    assert (
        error_of(emulate(wing, INPUTS, gradients=GRADIENTS, criterion=criterion, budget=9).emulator) < without
    )


@pytest.mark.slow
def test_levels_of_which_either_may_lack_them():
    def coarse(**inputs):
        return {name: 0.8 * each for name, each in wing(**inputs).items()}

    def lift_of(simulator):
        return lambda **inputs: {"lift": simulator(**inputs)["lift"]}

    for levels in ([coarse, wing], [lift_of(coarse), wing], [coarse, lift_of(wing)]):
        found = emulate(levels, INPUTS, gradients=GRADIENTS, costs=[1, 10], budget=85).emulator
        low, high = found.interval(AT)
        assert error_of(found) < 0.01
        assert np.mean((low <= TRUTH) & (high >= TRUTH)) > 0.85


@pytest.mark.slow
def test_aims():
    def bent(a, b):
        return {"y": a + np.sin(b) / 2, "dy": [1, np.cos(b) / 2]}

    normals, options = {"a": stats.norm(), "b": stats.norm()}, {"gradients": {"y": "dy"}, "budget": 9}
    campaign = emulate(bent, normals, aim=vt.Threshold("y", above=3), **options)
    truth = stats.norm.sf(3 - np.sin(stats.norm.ppf(np.arange(0.5, 4000) / 4000)) / 2).mean()
    assert vt.reliability(campaign).probability.estimate == pytest.approx(truth, rel=0.05)
    measured = vt.Measurement({"y": 1.0}, error={"y": 0.02}, at={"b": 1.0})
    found = vt.calibrate(emulate(bent, normals, aim=measured, **options).emulator, measured)
    assert found.samples["a"].mean() == pytest.approx(1 - np.sin(1) / 2, abs=0.01)


def test_the_examples_adjoint_is_its_gradient():
    plate = HeatSpreader(3, 2)
    at = dict(zip(plate.inputs, [1.0, 2.0, 0.7, 2.5, 1.5, 1.2], strict=True))
    rises = [plate.rise(**at | {name: at[name] + step}) for name in at for step in (1e-5, -1e-5)]
    assert_allclose(plate(**at)["drise"], np.subtract(rises[::2], rises[1::2]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_one_diverged_adjoint_leaves_the_emulator_honest():
    plate = HeatSpreader(6, 3)
    points = 0.5 + 2.5 * design(320, 18).numpy()
    results = [plate(**dict(zip(plate.inputs, x, strict=True))) for x in points]
    truth = np.array([each["rise"] for each in results[20:]])
    results[3]["drise"] = 30 * results[3]["drise"]
    with pytest.warns(vt.VigfWarning, match="The derivatives of rise"):
        found = vt.fit(points[:20], results[:20], plate.inputs, gradients={"rise": "drise"})
    low, high = found.interval(points[20:])
    assert np.mean((low <= truth) & (truth <= high)) > 0.88
    assert nrmse(found.mean(points[20:]), truth) < 1.2 * nrmse(
        vt.fit(points[:20], [each["rise"] for each in results[:20]], plate.inputs).mean(points[20:]), truth
    )


@pytest.mark.slow
def test_a_target_is_met_with_fewer_runs_than_inputs():
    plate = HeatSpreader()
    campaign = emulate(plate, plate.inputs, gradients={"rise": "drise"}, budget=40, target_nrmse=0.1)
    fresh = campaign.settings.space.columns(campaign.settings.space.spread(uniform(200, 24).numpy()))
    assert len(campaign.runs) < 24
    assert nrmse(campaign.emulator.mean(fresh), np.vectorize(plate.rise)(**fresh)) < 0.1
