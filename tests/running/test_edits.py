"""A campaign that is resumed with an edited simulator."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import vigf_torch as vt
from tests.running.simulators import QUICK
from vigf_torch.running.identity import of_function

pytestmark = pytest.mark.filterwarnings("error::vigf_torch.VigfWarning")


@pytest.fixture
def calls():
    return []


@pytest.fixture
def coded(calls):
    def coded(result, helpers=""):
        names = {"np": np, "calls": calls}
        exec(f"{helpers}\ndef simulator(x, seed=0):\n calls.append(x[0])\n return {result}", names)
        return names["simulator"]

    return coded


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


@pytest.fixture
def emulate(path):
    return partial(vt.emulate, path=path, **QUICK)


def test_a_harmless_edit_costs_one_repeat_and_no_budget(emulate, coded, calls):
    emulate(coded("x[0] / 3"), budget=3)
    for budget in (4, 5):
        campaign = emulate(coded("x[0] * (1 / 3 + 1e-15)"), budget=budget)
    assert (len(campaign.data), len(calls), calls[3]) == (5, 6, calls[0])
    assert campaign.driver.caveats() == []


@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [
        ("x[0]", "1.001 * x[0]", r"gave y = 0\.\d+, in place of 0\.\d+"),
        ("1e9 + x[0]", "1e9 + 2 * x[0]", "gave y = 1"),
        ("[x[0], 1]", "[x[0], 2]", r"gave y\[1\] = 2, in place of 1\."),
        ("[x[0], 1]", "[x[0], 1, 2]", "gave y as 3 values, in place of 2 values"),
        ("x[0]", "x[1]", "failed: IndexError"),
    ],
)
def test_another_result_stops_the_campaign_until_the_edit_is_undone(emulate, coded, calls, old, new, verdict):
    campaign = emulate(coded(old), budget=3)
    with pytest.raises(vt.CampaignError, match=f"has changed, in its code.*a repeat of run 0 {verdict}"):
        emulate(coded(new), budget=5, workers=1)
    assert len(campaign.runs) == 3
    emulate(coded(old), budget=3)
    assert len(calls) == 4


def test_the_repeat_is_made_once_and_becomes_a_run_when_the_old_ones_are_excluded(emulate, coded, calls):
    campaign = emulate(coded("x[0]"), budget=3)
    for _ in range(2):
        with pytest.raises(vt.CampaignError, match="kept in the history"):
            emulate(coded("2 * x[0]"), budget=6)
    for run in campaign.runs:
        campaign.exclude(run)
    emulate(coded("2 * x[0]"), budget=6)
    assert (len(calls), campaign.runs[3].inputs) == (6, campaign.runs[0].inputs)
    assert campaign.data.values("y").tolist() == [2 * x for x in calls[3:]]
    assert campaign.driver.caveats() == []
    campaign.include(1)
    assert "has changed since run 1" in campaign.driver.caveats()[0]


def test_the_users_word_costs_no_repeat_and_is_remembered(emulate, coded, calls):
    emulate(coded("x[0]"), budget=3)
    emulate(coded("x[0] + 0.001"), budget=4, harmless_edit=True)
    emulate(coded("x[0] + 0.001"), budget=4)
    assert len(calls) == 4
    emulate(coded("0.001 + x[0]"), budget=4)
    assert calls[4] == calls[3]


def test_a_zero_or_a_corrected_result_is_not_the_one_repeated(emulate, coded):
    campaign = emulate(coded("x[0] if len(calls) > 1 else 0"), budget=3)
    campaign.amend(1, 7.0)
    with pytest.raises(vt.CampaignError, match="a repeat of run 2"):
        emulate(coded("2 * x[0]"), budget=3)


def test_a_random_simulator_is_repeated_with_its_seed(emulate, coded):
    emulate(coded("np.random.default_rng(seed).random()"), budget=3, initial=3, noisy=True)
    emulate(coded("np.random.default_rng(seed).uniform()"), budget=3)
    with pytest.raises(vt.CampaignError, match="only if it uses its seed"):
        emulate(coded("np.random.default_rng().uniform()"), budget=3)


def test_only_the_edited_level_is_repeated(emulate, coded, calls):
    emulate([coded("x[0] / 2"), coded("x[0]")], budget=5, initial=[3, 2])
    with pytest.raises(vt.CampaignError, match="The simulator of level 1 has changed"):
        emulate([coded("x[0] / 2"), coded("-x[0]")], budget=6)
    assert len(calls) == 6


def test_a_repeat_that_fails_is_retried(emulate, coded, calls):
    emulate(coded("x[0]"), budget=3)
    emulate(coded("None if len(calls) == 4 else x[0]"), budget=3, retries=1)
    assert len(calls) == 5


@pytest.mark.parametrize(
    ("result", "helpers"),
    [
        ("gain * x[0]", "gain = {}"),
        ("outer(x[0])", "def inner(a): return {} * a\ndef outer(a): return inner(a)"),
        ("scaled(x[0])", "scaled = (lambda gain: lambda a: gain * a)({})"),
        ("model(x[0])", "class Model:\n def __call__(self, a): return {} * a\nmodel = Model()"),
        ("own.f(x[0])", "own = type(np)('own')\nown.__file__ = 'own.py'\nown.f = lambda a: {} * a"),
    ],
)
def test_an_edit_of_what_a_function_uses_is_noticed(coded, result, helpers):
    first, same, edited = (of_function(coded(result, helpers.format(gain))) for gain in (2, 2, 3))
    assert first == same != edited
    assert first.keys() == edited.keys()


def test_a_count_of_calls_is_no_edit(coded):
    simulator = coded("tick()", "count = 0\ndef tick():\n global count\n count += 1")
    before = of_function(simulator)
    simulator([0.5])
    assert of_function(simulator) == before


@pytest.mark.slow
def test_a_function_is_known_again_in_another_process(path):
    def program(gain):
        call = f"vt.emulate(lambda x: f(x[0]), [(0, 1)], budget=3, workers=2, path={str(path)!r})"
        return f"import vigf_torch as vt\ndef f(a): return {gain} * a\ncampaign = {call}"

    subprocess.run([sys.executable, "-c", program(1.5)], check=True)
    exec(program(1.5), names := {"__name__": "__main__"})
    assert names["campaign"].history() == []
    with pytest.raises(vt.CampaignError, match=r"has changed, in f\(\)"):
        exec(program(2.5), {"__name__": "__main__"})
