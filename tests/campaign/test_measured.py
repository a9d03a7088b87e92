"""Campaigns that are aimed at a measurement."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import vigf_torch as vt
from tests.helpers import emulate
from vigf_torch.analysis.report import write_report

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

BOX = {"a": (0, 1), "b": (0, 1)}
TIMES = np.linspace(0.2, 3, 8)


def decay(rate, share, dose):
    return {"level": dose * share * np.exp(-rate * TIMES)}


DECAY = {"rate": (0.2, 3), "share": (0.2, 1), "dose": (1, 9)}
DOSES = [vt.Measurement(decay(0.9, 0.6, dose), 0.02 * dose, at={"dose": dose}) for dose in (2, 7)]


@pytest.mark.slow
def test_it_stops_at_the_posterior_of_the_simulator_itself(tmp_path):
    campaign = emulate(decay, DECAY, aim=DOSES, target_precision=0.3, budget=50)
    assert len(campaign.runs) < 30
    assert {run.inputs["dose"] for run in campaign.runs} == {2, 7}
    found = vt.calibrate(campaign)
    assert found.doubt_ratio < 0.35

    grid = np.stack(np.meshgrid(np.linspace(0.6, 1.2, 200), np.linspace(0.45, 0.75, 200)), -1).reshape(-1, 2)
    misses = (decay(grid[:, :1], grid[:, 1:], 1)["level"] - decay(0.9, 0.6, 1)["level"]) / 0.02
    weights = special.softmax(-np.sum(misses**2, axis=1))
    assert_allclose(found.samples.mean(), weights @ grid, atol=0.005)
    assert_allclose(found.samples.std(), np.cov(grid.T, aweights=weights).diagonal() ** 0.5, rtol=0.12)
    page = write_report(campaign, tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("These inputs match the measured level of 2 experiments") < page.index(
        "emulator of level"
    )


@pytest.mark.slow
def test_both_answers_are_kept():
    def simulator(a, b):
        return {"u": (a - 0.5) ** 2 + b / 10, "v": np.exp(b)}

    aim = vt.Measurement(simulator(0.8, 0.4), {"u": 0.002, "v": 0.01})
    samples = vt.calibrate(emulate(simulator, BOX, aim=aim, target_precision=0.3, budget=40)).samples
    assert np.mean(samples["a"] > 0.5) == pytest.approx(0.5, abs=0.1)
    assert_allclose(abs(samples["a"] - 0.5), 0.3, atol=0.02)


@pytest.mark.slow
def test_a_billionth_of_the_box_is_reached():
    def simulator(x):
        return {"u": np.sin(2 * x[0]) + x[1] / 2, "v": np.exp(x[1] - x[2] / 2), "w": x[2] + x[0] * x[2] ** 2}

    truth = np.array([0.31, 0.62, 0.47])
    aim = vt.Measurement(simulator(truth), dict.fromkeys("uvw", 1e-4))
    campaign = emulate(simulator, [(0, 1)] * 3, aim=aim, target_precision=0.3, budget=60)
    found = vt.calibrate(campaign, size=1000)
    assert len(campaign.runs) < 60
    assert found.plausible_share < 1e-9
    assert_allclose(found.samples.mean(), truth, atol=5e-5)


def test_it_is_stored_and_revised(tmp_path):
    campaign = vt.Campaign(DECAY, aim=DOSES, seed=0, path=tmp_path / "runs.db")
    for run in campaign.ask(6):
        campaign.tell(run, decay(**run.inputs))
    twin = pickle.loads(pickle.dumps(loaded := vt.Campaign.load(campaign.path)))
    assert loaded.settings.aim == twin.settings.aim == vt.Campaign(DECAY, path=campaign.path).settings.aim
    assert {run.inputs["dose"] for run in loaded.ask(3)} <= {2, 7}
    assert vt.Emulator.load(loaded.emulator.save(tmp_path / "decay.vigf")).aim == tuple(DOSES)
    with pytest.raises(vt.InputError, match="has level of 2 experiments, but got level at dose = 2"):
        vt.Campaign(DECAY, aim=DOSES[0], path=campaign.path)
    with pytest.raises(vt.InputError, match="expected level as 8 values, got 2 values"):
        campaign.revise(aim=vt.Measurement({"level": [1, 2]}, 1))
    campaign.revise(aim=False)
    assert loaded.settings.aim == ()


@pytest.mark.slow
def test_what_is_not_feasible_is_no_answer():
    aim = vt.Measurement(0.09, 0.003)
    campaign = emulate(
        lambda a: (a - 0.5) ** 2, {"a": (0, 1)}, aim=aim, feasible=lambda a: a > 0.4, budget=12
    )
    assert_allclose(vt.calibrate(campaign, size=400).samples["a"], 0.8, atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aim": [DOSES[0], vt.Threshold("y", above=1)]}, "either kind alone"),
        ({"aim": vt.Measurement(1, 1, at={"dose": 20})}, "made at dose = 20, but runs keep to"),
        ({"aim": vt.Measurement(1, 1, at={"doze": 2})}, "Did you mean 'dose'"),
        ({"aim": vt.Measurement(1, 0), "target_precision": 0.1}, "and that is 0"),
    ],
)
def test_an_aim_that_cannot_work_is_refused_before_any_run(options, message):
    with pytest.raises(vt.InputError, match=message):
        emulate(pytest.fail, DECAY, budget=9, **options)
