"""Values that cannot be used are kept, spoken of, and taken back when they come to fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from gest_api.vocs import VOCS
from numpy.testing import assert_array_equal

import vigf_torch as vt
from tests.helpers import emulate
from vigf_torch.gest import VIGFGenerator

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")

LINE = {"x": (0, 1)}
THREE, FIVE = np.arange(3.0), np.arange(5.0)


def says(words):
    return pytest.warns(vt.VigfWarning, match=words)


def statuses(campaign):
    return [run.status for run in campaign.runs]


def state(campaign):
    return repr([(run, run.rejected) for run in campaign.runs]), len(campaign.history())


@pytest.fixture
def campaign(tmp_path):
    """Run 0 gave three values, and runs 1 to 3 are pending."""
    campaign = vt.Campaign(LINE, initial=4, kernel="matern52", path=tmp_path / "runs.db")
    campaign.tell(campaign.ask(4)[0], {"curve": THREE, "peak": 0})
    return campaign


@pytest.fixture
def outvoted(campaign):
    for run in (1, 2):
        with says(f"Run {run}: .*as 5 values, but other runs gave 3 values.*kept.*exclude or amend"):
            campaign.tell(run, {"curve": run * FIVE, "peak": run})
    return campaign


@pytest.mark.parametrize(
    "copy",
    [lambda same: same, lambda other: vt.Campaign.load(other.path), lambda c: pickle.loads(pickle.dumps(c))],
    ids=["itself", "loaded", "pickled"],
)
@pytest.mark.parametrize(
    ("mend", "status"),
    [
        (lambda campaign: campaign.exclude(0), "excluded"),
        (lambda campaign: campaign.amend(0, {"curve": FIVE}), "done"),
        (lambda campaign: campaign.amend(0, None), "failed"),
    ],
)
def test_mending_the_odd_run_brings_the_others_back(outvoted, copy, mend, status):
    mender = copy(outvoted)
    assert statuses(mender) == ["done", "failed", "failed", "pending"]
    assert_array_equal(mender.runs[2].rejected["curve"], 2 * FIVE)
    with says("Runs 1 and 2: .* in use"):
        mend(mender)
    for campaign in (outvoted, mender, vt.Campaign.load(outvoted.path)):
        assert statuses(campaign) == [status, "done", "done", "pending"]
        assert_array_equal(campaign.data.arrays["curve"][-2:], [FIVE, 2 * FIVE])
        assert campaign.data.values("peak")[-2:].tolist() == [1, 2]
        assert [(run.error, run.rejected) for run in campaign.runs[1:3]] == [(None, {})] * 2


def test_dropping_the_output_brings_them_back_too(outvoted):
    with says("in use"):
        outvoted.revise(outputs=["peak"])
    assert outvoted.data.values("peak").tolist() == [0, 1, 2]


def test_the_commonest_shape_comes_back_and_an_excluded_run_waits_to_be_included():
    (campaign := vt.Campaign(LINE)).add([0], {"y": [THREE]})
    with says("kept"):
        campaign.add([0.1, 0.2, 0.3, 0.4, 0.5], {"y": [FIVE[:4], 7.0, FIVE, FIVE, FIVE]})
    campaign = pickle.loads(pickle.dumps(campaign))
    campaign.exclude(5)
    with says("Runs 3 and 4"):
        campaign.exclude(0)
    with says("Run 5"):
        campaign.include(5)
    assert statuses(campaign) == ["excluded", "failed", "failed", "done", "done", "done"]
    assert campaign.runs[2].rejected == {"y": 7}


def test_a_warning_that_is_raised_loses_nothing(campaign):
    with pytest.raises(vt.VigfWarning):
        campaign.tell(1, {"curve": FIVE, "peak": 1})
    assert_array_equal(vt.Campaign.load(campaign.path).runs[1].rejected["curve"], FIVE)


def test_an_interruption_undoes_the_return(outvoted):
    before = state(outvoted)
    with pytest.raises(KeyboardInterrupt), outvoted.driver.transaction():  # noqa: PT012
        outvoted.exclude(0)
        raise KeyboardInterrupt
    assert state(outvoted) == state(vt.Campaign.load(outvoted.path)) == before


def test_a_run_that_its_user_called_failed_stays_so(campaign):
    campaign.tell(1, {"curve": FIVE, "peak": 1}, error="It diverged.")
    campaign.exclude(0)
    assert (campaign.runs[1].status, campaign.runs[1].rejected["peak"]) == ("failed", 1)


def test_a_nan_fails_its_run_and_the_other_values_are_kept(campaign):
    campaign.tell(1, None)
    for _ in range(2):
        campaign.tell(1, {"curve": [1, np.nan, 3], "peak": 1})
        campaign.tell(2, {"curve": THREE, "peak": np.nan})
    assert len(campaign.history()) == 2
    loaded = vt.Campaign.load(campaign.path)
    assert_array_equal(loaded.runs[1].rejected["curve"], [1, np.nan, 3])
    loaded.amend(1, {"curve": THREE})
    loaded.amend(2, {"peak": 2})
    assert campaign.data.values("peak").tolist() == [0, 1, 2]


@pytest.mark.parametrize("value", [THREE[:, None], FIVE, 1.0])
@pytest.mark.parametrize("name", ["curve", "added"])
def test_a_correction_of_another_shape_is_refused(campaign, name, value):
    campaign.revise(outputs=["curve", "peak", "added"])
    campaign.tell(0, {"added": THREE})
    campaign.tell(1, {"curve": THREE, "peak": 1})
    before = state(campaign)
    for correct in (campaign.amend, campaign.tell):
        with pytest.raises(vt.InputError, match=f"Run 1 has {name} as .* but other runs have 3 values"):
            correct(1, {name: value})
    assert state(campaign) == state(vt.Campaign.load(campaign.path)) == before


def test_a_flawed_value_of_an_added_output_is_kept_beside_the_result(campaign):
    campaign.revise(outputs=["curve", "peak", "added"])
    campaign.tell(0, {"added": THREE})
    with says("Only the other outputs are used.*added as 5 values"):
        campaign.tell(1, {"curve": THREE, "peak": 1, "added": FIVE})
    with says(r"added\[1\] = nan"):
        campaign.tell(2, {"curve": THREE, "peak": 2, "added": [0, np.nan, 2]})
    campaign.amend(1, {"peak": 5})
    assert statuses(campaign)[:3] == ["done"] * 3
    with says("Run 1: .* in use"):
        campaign.amend(0, {"added": -FIVE})
    assert_array_equal(campaign.data.of("added").arrays["added"], [-FIVE, FIVE])
    assert list(campaign.runs[2].rejected) == ["added"]


@pytest.mark.parametrize(("first", "count"), [(THREE, 1), (-1.0, 1), (THREE, 6)])
def test_a_runner_keeps_what_comes_after_odd_runs(tmp_path, first, count):
    odd, path = iter([first] * count), tmp_path / "runs.db"
    with says("kept"), pytest.raises(vt.CampaignError, match="failing for their shape"):
        emulate(lambda x: next(odd, x * FIVE), LINE, budget=20, initial=20, path=path)
    campaign = vt.Campaign.load(path)
    with says("in use"), campaign.driver.transaction():
        for run in range(count):
            campaign.exclude(run)
    assert statuses(campaign) == ["excluded"] * count + ["done"] * 3
    assert_array_equal(campaign.data.arrays["y"], campaign.data.X * FIVE)


def test_a_runner_keeps_a_result_that_has_other_names():
    results = iter([{"a": 1}, {"b": FIVE}, {"a": 2}])
    runs = emulate(lambda x: next(results), LINE, budget=3).runs
    assert_array_equal(runs[1].rejected["b"], FIVE)


def test_a_runner_keeps_its_result_when_another_was_told_meanwhile(tmp_path):
    def simulator(x):
        vt.Campaign.load(tmp_path / "runs.db").tell(0, 1.0)
        return 2.0

    with says("Another result was told while it ran"):
        (run,) = emulate(simulator, LINE, budget=1, initial=1, path=tmp_path / "runs.db").runs
    assert (run.outputs, run.rejected) == ({"y": 1}, {"y": 2})


def test_the_generator_says_when_it_leaves_out_another_result():
    generator = VIGFGenerator(VOCS(variables={"x": [0.0, 1.0]}, objectives={"y": "EXPLORE"}))
    for _ in range(2):
        generator.add_data(pd.DataFrame({"x": [0.2, 0.4], "y": [1, np.nan]}))
    with says("Left out 2 rows"):
        generator.add_data(pd.DataFrame({"x": [0.2, 0.4], "y": [3, 4]}))
