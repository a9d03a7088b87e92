"""Every verb, on every kind of emulator. Each agrees with the truth, or is refused as the manual says."""

import pickle
import re
import warnings
from copy import deepcopy

import matplotlib.pyplot as plt
import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import vigf_torch as vt
from tests.common.cases import CASES, LOAD, NOISE, STEPS, formulas
from vigf_torch.analysis.report import write_report

# `make test` has one case of the default kernel, and one of the quickest.
QUICK = [
    next(case for case in CASES if case.kernel == "auto" and case.outputs == "curve"),
    next(case for case in CASES if case.kernel == "matern52" and case.noise == "exact"),
]


@pytest.fixture(
    scope="module",
    params=[pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES],
    ids=str,
)
def case(request):
    return request.param


@pytest.fixture(scope="module")
def campaign(case):
    """The tests share it and its fit, so they change only copies."""
    return case.campaign()


@pytest.fixture
def emulator(campaign):
    return campaign.emulator


@pytest.fixture
def fresh(case):
    return case.points(60, seed=9)


@pytest.fixture(autouse=True)
def no_false_alarms(case):
    with warnings.catch_warnings():
        case.heed_warnings()
        yield
    plt.close("all")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_accurate(emulator, case, points):
    for name, truth in case.truth(points).items():
        assert rms(emulator.mean(points, name) - truth) < case.tolerance


def assert_same(twin, emulator, points):
    assert (twin.inputs, twin.outputs) == (emulator.inputs, emulator.outputs)
    for name in emulator.outputs:
        for noise in (False, True):
            found, expected = (each.predict(points, name, noise=noise) for each in (twin, emulator))
            assert_allclose(found.mean, expected.mean, rtol=1e-7)
            assert_allclose(found.std, expected.std, rtol=1e-3, atol=1e-7)


def test_predict(case, emulator, fresh):
    assert_accurate(emulator, case, fresh)
    for name, truth in case.truth(fresh).items():
        mean, std = emulator.predict(fresh, name)
        assert mean.shape == std.shape == truth.shape
        assert_allclose(mean, emulator.mean(fresh, name), rtol=1e-7)
        assert 0 < std.min() <= rms(std) < 3 * case.tolerance
        assert emulator.predict({"load": [], "part": []}, name).std.shape == (0, *truth.shape[1:])
    if case.outputs == "field":
        with pytest.raises(vt.InputError, match="different shapes, so name one"):
            emulator.predict(fresh)
    if case.outputs == "numbers":
        assert_array_equal(emulator.mean(fresh)[:, 1], emulator.mean(fresh, "life"))


def test_interval(case, emulator, fresh):
    new_runs = case.simulate(fresh, None, np.random.default_rng(9))
    for name, truth in case.truth(fresh).items():
        low, high = emulator.interval(fresh, name)
        assert np.mean((low <= truth) & (truth <= high)) > 0.75
        inner_low, inner_high = emulator.interval(fresh, name, level=0.5)
        assert ((low < inner_low) & (inner_low < inner_high) & (inner_high < high)).all()
        low, high = emulator.interval(fresh, name, noise=True)
        assert np.mean((low <= new_runs[name]) & (new_runs[name] <= high)) > 0.8
        if case.noise != "exact":
            assert 0.7 * NOISE < np.median(high - low) / 3.92 < 2.5 * NOISE


def test_gradient(case, emulator, fresh):
    step = 0.5
    above, below = ({**fresh, "load": (fresh["load"] + by).clip(*LOAD)} for by in (step, -step))
    gaps = above["load"] - below["load"]
    for name in case.names:
        gradient = emulator.gradient(fresh, name)
        of_mean = ((emulator.mean(above, name) - emulator.mean(below, name)).T / gaps).T
        of_truth = ((case.truth(above)[name] - case.truth(below)[name]).T / gaps).T
        assert gradient.shape == (*of_truth.shape, 2)
        assert rms(gradient[..., 0] - of_mean) < 0.01 * rms(of_truth)
        assert rms(gradient[..., 0] - of_truth) < 0.25 * rms(of_truth)
        assert gradient[..., 1].any() == (case.second_input != "category")


def test_validate_and_test(case, emulator, fresh):
    new_runs = case.simulate(fresh, None, np.random.default_rng(9))
    for name in case.names:
        stated, true = emulator.validate(name), emulator.test(fresh, new_runs, name)
        error = rms(emulator.mean(fresh, name) - new_runs[name])
        assert true.nrmse == pytest.approx(error / np.ptp(new_runs[name], axis=0).max())
        assert stated.q2 > 0.97
        assert stated.coverage > 0.7
        assert true.nrmse < 2 * stated.nrmse
        if case.noise != "exact":  # Without noise, the folds' few runs make them far more pessimistic.
            assert stated.nrmse < 2.5 * true.nrmse


def test_check(case, campaign):
    assert campaign.check() == []
    slipped, name = deepcopy(campaign), case.names[0]
    run = slipped.runs[7]
    slipped.amend(run, {name: 10 * run.outputs[name]})
    assert ("outlier", name, (7,)) in [finding[:3] for finding in slipped.check(name)]


def test_sensitivity(case, emulator):
    on_a_grid = formulas(STEPS[:, None], case.effects)
    for name in case.names:
        values = on_a_grid[name].reshape(len(STEPS), len(case.effects), -1)
        variance = values.var(axis=(0, 1)).sum()
        first_order = np.array([values.mean(axis=other).var(axis=0).sum() for other in (1, 0)]) / variance
        indices = emulator.sensitivity(name, intervals=True)
        for kind, truth in {"first_order": first_order, "total": 1 - first_order[::-1]}.items():
            assert_allclose(indices[kind], truth, atol=0.03)
            assert (
                (indices[f"{kind}_low"] <= truth + 1e-3) & (truth - 1e-3 <= indices[f"{kind}_high"])
            ).all()


def test_propagate(case, emulator):
    load = stats.beta(2, 4, LOAD[0], np.ptp(LOAD))
    spread = vt.propagate(emulator, {"load": load}, size=1024)
    summary = spread.summary(level=0.99)
    on_a_grid = formulas(stats.beta(2, 4).ppf(STEPS)[:, None], case.effects)
    for name in case.names:
        values = on_a_grid[name].reshape(len(STEPS) * len(case.effects), -1)
        columns = [column for column in spread.samples if column.startswith(name)]
        for statistic, truth in {"mean": values.mean(axis=0), "std": values.std(axis=0)}.items():
            estimate, low, high = summary.xs(statistic, level=1).loc[columns].to_numpy().T
            assert_allclose(estimate, truth, atol=case.tolerance)
            assert np.mean((low <= truth) & (truth <= high)) > 0.8
            assert (high - low).max() < 0.2
        limit = float(np.median(values))
        probability = np.ravel(spread.probability(name, above=limit).estimate)
        assert_allclose(probability, (values > limit).mean(axis=0), atol=0.05)
        assert vt.plots.propagation(spread, name).has_data()


def test_reliability(case, emulator, fresh):
    name, load = (
        case.names[-1] if case.outputs == "field" else case.names[0],
        stats.beta(2, 4, LOAD[0], np.ptp(LOAD)),
    )
    if case.outputs == "curve":
        with pytest.raises(vt.InputError, match="is an array, and a threshold needs one number"):
            vt.reliability(emulator, vt.Threshold(name, above=2))
        return
    on_a_grid = formulas(stats.beta(2, 4).ppf(STEPS)[:, None], case.effects)[name]
    found = vt.reliability(emulator, vt.Threshold(name, above=2.2), {"load": load})
    assert found.probability.estimate == pytest.approx(np.mean(on_a_grid > 2.2), abs=0.03)
    truth = case.truth(fresh)[name]
    is_clear = abs(truth - 2.2) > 0.1
    assert_allclose(emulator.probability(fresh, name, above=2.2)[is_clear], truth[is_clear] > 2.2, atol=0.05)


@pytest.mark.slow
def test_an_aim(case, campaign, tmp_path):
    campaign, aim = deepcopy(campaign), vt.Threshold("curve" if case.outputs == "curve" else "sag", above=2.2)
    question = {"aim": aim, "distributions": {"load": stats.beta(2, 4, LOAD[0], np.ptp(LOAD))}}
    if case.outputs == "curve":
        with pytest.raises(vt.InputError, match="is an array, and a threshold needs one number"):
            campaign.revise(**question)
        return
    campaign.revise(**question)
    sags = [case.truth(run.inputs)["sag"] for run in campaign.ask(3)]
    assert np.median(np.abs(np.subtract(sags, 2.2))) < 0.4
    assert vt.plots.boundary(campaign).has_data()
    page = write_report(campaign, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The probability that sag is above 2.2 is 0." in page


def test_calibrate(case, emulator):
    part, error = case.parts[len(case.parts) // 2].item(), 0.05
    observed = case.truth({"load": 480.0, "part": part})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The emulator's doubt is")  # So it is, for the random simulators.
        found = vt.calibrate(emulator, observed, dict.fromkeys(observed, error), {"part": part}, size=1000)
    loads = LOAD[0] + np.ptp(LOAD) * STEPS
    on_a_grid = case.truth({"load": loads, "part": part})
    squares = sum(
        np.square(on_a_grid[name] - observed[name]).reshape(len(loads), -1).sum(axis=1) for name in observed
    )
    exact_width = np.average((loads - 480) ** 2, weights=np.exp(-squares / error**2 / 2)) ** 0.5
    assert found.converged
    assert abs(found.samples["load"].mean() - 480) < 1.5 * exact_width
    assert 0.85 * exact_width < found.samples["load"].std() < 2.5 * exact_width
    assert found.plausible(load=[480.0, 690.0]).tolist() == [True, False]
    assert vt.plots.calibration(found)[0, 0].has_data()


@pytest.mark.slow
def test_a_measurement_as_the_aim(case, campaign):
    campaign, part = deepcopy(campaign), case.parts[len(case.parts) // 2].item()
    observed = case.truth({"load": 480.0, "part": part})
    observed = {name: np.squeeze(values) for name, values in observed.items()}
    campaign.revise(aim=vt.Measurement(observed, dict.fromkeys(observed, 0.02), at={"part": part}))
    runs = campaign.ask(3)
    assert [run.inputs["part"] for run in runs] == [part] * 3
    assert np.median([abs(run.inputs["load"] - 480) for run in runs]) < 40


def test_sample(case, emulator, fresh):
    for name in case.names:
        draws, (low, high) = emulator.sample(fresh, 300, name), emulator.interval(fresh, name)
        assert draws.shape == (300, *low.shape)
        assert np.mean((low <= draws) & (draws <= high)) == pytest.approx(0.95, abs=0.03)


def test_save_and_load(case, emulator, fresh, tmp_path):
    path = emulator.save(tmp_path / "emulator.vigf")
    loaded = vt.Emulator.load(path, kernel=case.kernel_object())
    assert_same(loaded, emulator, fresh)
    assert loaded.validate() == pytest.approx(emulator.validate())
    if case.kernel == "own":
        with pytest.raises(vt.InputError, match="Pass kernel= again"):
            vt.Emulator.load(path)


def test_pickle(campaign, emulator, fresh):
    emulator.validate()
    assert_same(pickle.loads(pickle.dumps(emulator)), emulator, fresh)
    twin = pickle.loads(pickle.dumps(campaign))
    assert twin.runs == campaign.runs
    assert_same(twin.emulator, emulator, fresh)


def test_a_campaigns_file(case, campaign, tmp_path):
    case.campaign(tmp_path / "runs.db")
    loaded = vt.Campaign.load(tmp_path / "runs.db", kernel=case.kernel_object())
    assert loaded.to_frame().equals(campaign.to_frame())
    assert loaded.emulator.origin == campaign.emulator.origin


def test_the_botorch_model(case, emulator):
    if case.outputs in ("curve", "field"):
        with pytest.raises(vt.InputError, match="is an array, which has no single BoTorch model"):
            emulator.model  # noqa: B018
        return
    model = emulator.model if case.outputs == "number" else emulator.model.models[0]
    mean = model.posterior(model.train_inputs[0]).mean[:, 0]
    mean = mean.exp() if emulator.transforms["sag"] == "log" else mean
    assert rms(mean.numpy() - case.truth(case.runs(case.levels - 1)[0])["sag"]) < case.tolerance


@pytest.mark.slow
def test_export(case, emulator, fresh, tmp_path):
    if case.kernel == "own":
        with pytest.raises(vt.InputError, match="your own kernel cannot be exported"):
            emulator.export(tmp_path / "model.onnx")
        return
    session = onnxruntime.InferenceSession(emulator.export(tmp_path / "model.onnx"))
    rows = emulator.data.space.points(fresh)
    for name in case.names:
        mean, std = session.run([name, f"{name}_std"], {"x": rows})
        expected = emulator.predict(fresh, name)
        assert_allclose(mean, expected.mean, atol=1e-5)
        assert_allclose(std, expected.std, rtol=0.01, atol=1e-6)
        assert session.run([name], {"x": rows[:0]})[0].shape == (0, *mean.shape[1:])


@pytest.mark.slow
def test_plots(case, campaign, emulator):
    for source in (campaign, emulator):
        assert vt.plots.design(source).has_data()
        assert vt.plots.criterion(source).has_data()
    for name in case.names:
        for plot in (vt.plots.leave_one_out, vt.plots.sensitivity, vt.plots.slices, vt.plots.surface):
            assert all(ax.has_data() for ax in np.ravel(plot(campaign, name)))
    name, at = case.names[0], {"load": 480.0, "part": case.parts[1].item()}
    if case.outputs in ("number", "numbers"):
        (ax,) = vt.plots.slices(emulator, name, inputs=["load"], at={"part": at["part"]})
        loads, means = ax.lines[0].get_data()
        assert rms(means - case.truth({**at, "load": loads})[name]) < 2 * case.tolerance
        with pytest.raises(vt.InputError, match="is one number, and not an array"):
            vt.plots.prediction(emulator, name)
    else:
        axes = vt.plots.prediction(emulator, name, at=at)
        drawn = axes[0].lines[-1].get_ydata() if case.outputs == "curve" else axes[0].images[0].get_array()
        assert rms(drawn - case.truth(at)[name]) < 2 * case.tolerance


@pytest.mark.slow
def test_report(case, campaign, tmp_path):
    write_report(campaign, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    text = re.sub(r"<[^>]*>", " ", page)
    assert page.count("<img") >= 1 + 3 * len(case.names)
    assert all(name in text for name in [*case.names, *case.inputs])
    assert not re.search(r"\b(nan|inf)\b", text)


def test_ask_and_tell(case, campaign, fresh):
    campaign, rng = deepcopy(campaign), np.random.default_rng(0)
    known = {(*run.inputs.values(), run.level) for run in campaign.runs}
    for size in (2, 1):
        for run in campaign.ask(size):
            assert LOAD[0] <= run.inputs["load"] <= LOAD[1]
            assert (
                1e-3 <= run.inputs["part"] <= 0.1
                if case.second_input == "log"
                else run.inputs["part"] in case.parts
            )
            assert (*run.inputs.values(), run.level) not in known or case.noise in ("learnt", "known")
            known.add((*run.inputs.values(), run.level))
            campaign.tell(run, case.simulate(run.inputs, run.level, rng))
    assert {run.status for run in campaign.runs} == {"done"}
    assert_accurate(campaign.emulator, case, fresh)


def test_revise(case, campaign, fresh):
    """The inputs change places, the box grows, and there is a new input and a new output."""
    campaign, rng = deepcopy(campaign), np.random.default_rng(0)
    inputs = {"part": case.inputs["part"], "heat": (0, 50), "load": (LOAD[0], 750.0)}
    changes = {"held": {"heat": 20}, "outputs": [*campaign.outputs, "mass"]}
    if case.kernel == "own":
        with pytest.raises(vt.InputError, match="kernel: it cannot take points of 3 inputs"):
            campaign.revise(inputs, **changes)
        changes["kernel"] = case.kernel_object(dim=3)
    campaign.revise(inputs, **changes)
    at = {**fresh, "heat": 20}
    assert_accurate(campaign.emulator, case, at)
    assert "constant input" in [finding.kind for finding in campaign.check()]
    with pytest.raises(vt.CampaignError, match="No run has a result for mass"):
        vt.propagate(campaign, outputs="mass")
    (run,) = campaign.ask()
    assert list(run.inputs) == list(inputs)
    campaign.tell(run, case.simulate(run.inputs, run.level, rng))
    campaign.amend(len(campaign.runs) - 2, {"mass": 7.0})
    assert campaign.emulator.mean(at, "mass") == pytest.approx(7)
    for refused in (
        lambda: vt.calibrate(campaign, {"mass": 7}, {"mass": 1}),
        lambda: campaign.sensitivity("mass"),
    ):
        with pytest.raises(vt.CampaignError, match="2 or more finished runs with a result for mass"):
            refused()


def test_order_and_units_do_not_matter(case, emulator, fresh):
    """Rounding differs, and the ascents magnify it. So the two agree to well within their bands."""
    options = case.options()
    other = vt.Campaign({"part": case.inputs["part"], "load": tuple(np.divide(LOAD, 1e6))}, **options)
    for level in range(case.levels):
        points, results = case.runs(level)
        rows = np.random.default_rng(0).permutation(len(points["load"]))
        results = {name: 1e9 * results[name][rows] for name in reversed(results)}
        other.add({"part": points["part"][rows], "load": points["load"][rows] / 1e6}, results, level=level)
    for name in case.names:
        mean, std = emulator.predict(fresh, name)
        other_mean, other_std = np.divide(other.predict({**fresh, "load": fresh["load"] / 1e6}, name), 1e9)
        assert rms(other_mean - mean) < 0.5 * rms(std)
        assert rms(other_std) == pytest.approx(rms(std), rel=0.3)
