import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import vigf_torch as vt
from tests.helpers import SQUARE, nrmse, ripple, uniform
from vigf_torch.analysis.report import write_report

X, AT = uniform(24, 2, seed=3).numpy(), uniform(200, 2).numpy() * 0.7 + 0.15
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "lift": ripple(X), "drag": np.exp(4 * X[:, 0] + X[:, 1])})
QUICK = {"kernel": "matern52"}


@pytest.fixture(scope="module")
def emulator():
    return vt.fit(FRAME, FRAME[["lift", "drag"]], **QUICK)


@pytest.fixture(scope="module")
def lift_alone():
    return vt.fit(FRAME[["a", "b"]], FRAME["lift"], **QUICK)


def test_an_output_is_the_same_alone_and_beside_another(emulator, lift_alone):
    # A batch may round otherwise, and a fit magnifies a change in the last bit to about 1e-7.
    assert_allclose(lift_alone.mean(AT), emulator.mean(AT, "lift"), rtol=0, atol=1e-6)


def test_names_and_the_box_come_from_the_table(emulator):
    assert emulator.inputs == {name: (FRAME[name].min(), FRAME[name].max()) for name in "ab"}
    assert (emulator.outputs, emulator.transforms) == (("lift", "drag"), {"lift": None, "drag": "log"})
    assert repr(emulator) == "<Emulator of lift, drag over a, b, from 24 runs>"
    assert f"lift: NRMSE {emulator.validate('lift').nrmse:.2g}" in emulator._repr_html_()
    assert len(vt.Campaign(emulator.inputs).ask(2)) == 2


@pytest.mark.parametrize(
    ("table", "y", "inputs", "outputs"),
    [
        (X, ripple(X), ["x0", "x1"], ("y",)),
        (X.tolist(), ripple(X)[:, None], ["x0", "x1"], ("y",)),
        (pd.DataFrame(X), FRAME[["lift", "drag"]].to_numpy(), ["x0", "x1"], ("y0", "y1")),
        (X, pd.DataFrame(FRAME[["lift", "drag"]].to_numpy()), ["x0", "x1"], ("y0", "y1")),
        (X, FRAME[["lift", "drag"]].to_numpy().tolist(), ["x0", "x1"], ("y0", "y1")),
        (FRAME[["a", "b"]].assign(y=ripple(X)), ripple(X), ["a", "b"], ("y",)),
        (FRAME[["a", "b", "lift"]], FRAME["lift"], ["a", "b"], ("lift",)),
        (FRAME[["a", "b"]].to_dict("list"), {"lift": ripple(X)}, ["a", "b"], ("lift",)),
    ],
)
def test_any_kind_of_table_gives_the_same_emulator(emulator, lift_alone, table, y, inputs, outputs):
    other = vt.fit(table, y, **QUICK)
    assert (list(other.inputs), other.outputs) == (inputs, outputs)
    same_outputs = lift_alone if len(outputs) == 1 else emulator
    assert_allclose(other.mean(AT, outputs[0]), same_outputs.mean(AT, "lift"))


def test_it_is_the_campaigns_emulator_and_a_snapshot():
    campaign = vt.Campaign(SQUARE, **QUICK)
    campaign.add(X[:15], ripple(X[:15]))
    early = campaign.emulator
    campaign.add(X[15:], ripple(X[15:]))
    assert_array_equal(early.predict(AT), vt.fit(X[:15], ripple(X[:15]), SQUARE, **QUICK).predict(AT))
    assert_array_equal(campaign.predict(AT), vt.fit(X, ripple(X), SQUARE, **QUICK).predict(AT))


def test_the_answers_agree_with_each_other(emulator):
    mean, std = emulator.predict(AT)
    assert mean.shape == std.shape == (200, 2)
    assert_allclose(emulator.mean(AT), mean)
    low, high = emulator.interval(AT, level=0.8)
    assert_allclose((high - mean)[:, 0], norm.ppf(0.9) * std[:, 0])
    assert_allclose((low * high)[:, 1], mean[:, 1] ** 2)
    assert emulator.predict(AT[:0]).mean.shape == emulator.mean(AT[:0]).shape == (0, 2)


def test_with_noise_the_band_holds_new_runs():
    rng, runs = np.random.default_rng(0), uniform(150, 2).numpy()
    noisy = vt.fit(runs, ripple(runs) + rng.normal(0, 0.1, 150), SQUARE, **QUICK)
    fresh = ripple(AT) + rng.normal(0, 0.1, 200)
    assert np.median(noisy.predict(AT, noise=True).std) == pytest.approx(0.1, rel=0.25)
    assert np.median(noisy.predict(AT).std) < 0.05
    assert noisy.test(AT, fresh).coverage == pytest.approx(0.95, abs=0.05)


def test_a_test_is_the_error_on_other_runs(emulator):
    truth, (low, high) = ripple(AT), emulator.interval(AT, "lift", noise=True)
    error = emulator.mean(AT, "lift") - truth
    expected = (
        nrmse(error + truth, truth),
        1 - np.mean(error**2) / truth.var(),
        np.mean((low < truth) & (truth < high)),
    )
    for y in (truth, {"lift": truth, "notes": "ignored"}, np.column_stack([truth, truth])):
        assert emulator.test(AT, y, "lift") == pytest.approx(expected)
    assert emulator.test(AT[:1], truth[:1] + 1, "lift").nrmse == pytest.approx(
        1 / np.ptp(ripple(X)), rel=0.01
    )


def test_failed_runs_and_idle_inputs_are_warned_of():
    with pytest.warns(vt.VigfWarning, match="1 failed run. The first is row 2"):
        assert "3 runs" in repr(vt.fit([1, 2, 3, 4], [1, 2, np.nan, 4], **QUICK))
    with pytest.warns(vt.VigfWarning, match="held is 5 in every run"):
        held = vt.fit({"a": [1, 2, 3], "held": [5, 5, 5]}, [1, 2, 3], **QUICK)
    with pytest.warns(vt.VigfWarning, match="outside the bounds of held"):
        held.mean([2, 5.1])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: vt.fit(X, ripple(X)[1:]), "expected 24 values"),
        (lambda _: vt.fit(X, np.full(24, np.nan)), "at least one run with a result"),
        (lambda _: vt.fit({"a": [1, 2], "note": ["x", "x"]}, [1, 2]), "note: it has the same text"),
        (lambda _: vt.fit({"a": [1, np.nan, 3]}, [1, 2, 3]), "a: expected a finite number, got nan in row 1"),
        (lambda _: vt.fit([], []), "got none"),
        (lambda _: vt.fit(np.arange(20_001), np.arange(20_001)), "Too many runs"),
        (lambda _: vt.fit(X, ripple(X), kernel="mattern52"), "Did you mean 'matern52'"),
        (lambda e: e.interval(AT, level=95), "between 0 and 1"),
        (lambda e: e.mean(AT, "lft"), "Did you mean 'lift'"),
        (lambda e: e.test(AT, {"lift": ripple(AT)}), "a column for the output 'drag'"),
        (lambda e: e.test(X, FRAME["drag"], "lift"), "named 'drag'"),
    ],
)
def test_a_mistake_is_named(emulator, mistake, message):
    with pytest.raises(vt.InputError, match=message):
        mistake(emulator)


def test_the_plots_take_it(emulator):
    for name in set(vt.plots.__all__) - {"prediction", "propagation", "calibration", "boundary", "fit"}:
        ax, named = Figure().add_subplot(), {} if name in ("design", "criterion") else {"output": "lift"}
        getattr(vt.plots, name)(emulator, ax=[ax, ax.twinx()] if name == "surface" else ax, **named)
        assert ax.has_data()


@pytest.mark.slow
def test_the_report_takes_it(emulator, tmp_path):
    text = write_report(emulator, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The emulator of drag is" in text
    assert "seed" not in text


def test_a_pickle_names_no_other_class_of_ours(emulator):
    for each in (emulator, emulator.model.models[0], vt.Campaign(SQUARE)):
        assert pickle.dumps(each).count(b"vigf_torch") == 1
    assert_array_equal(pickle.loads(pickle.dumps(emulator)).predict(AT), emulator.predict(AT))
