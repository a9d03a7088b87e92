import gc
import re

import nbclient
import nbformat
import numpy as np
import pytest
import torch

import vigf_torch as vt
from tests.helpers import campaign_error, emulate, least_gap, nrmse, points, ripple, slow, uniform


@pytest.fixture(scope="module")
def starting_error():
    return campaign_error(emulate(ripple, budget=6), ripple)


@pytest.mark.parametrize(
    "options", [{}, slow({"batch_size": 4}), slow({"criterion": "mse"}), slow({"criterion": "eigf"})]
)
def test_the_budget_buys_accuracy(starting_error, options):
    campaign = emulate(ripple, budget=33, **options)
    assert len(campaign.runs) == 33
    assert starting_error > 0.02 > 2e-3 > campaign_error(campaign, ripple)


def test_a_target_stops_early():
    campaign = emulate(ripple, budget=100, target_nrmse=1e-2, kernel="matern52")
    assert len(campaign.runs) < 40
    assert campaign.validate().nrmse <= 1e-2


@pytest.mark.slow
def test_a_target_does_not_wait_for_the_steering_model():
    def front(x):
        a, b, c = x
        return np.arctan(14 * (a + 0.6 * b - 0.3 * c - 0.7)) + 0.6 * b**2 + 0.3 * np.sin(3 * c)

    campaign = emulate(front, [(0, 1)] * 3, budget=75, target_nrmse=1e-2)
    assert campaign_error(campaign, front, d=3) < 1e-2
    fresh_runs = 3 + 6
    assert len(campaign.runs) - fresh_runs < 50


def test_failures_lose_no_other_run():
    calls = iter(range(100))

    def flaky(x):
        return {3: lambda: 1 / 0, 8: lambda: np.nan, 9: lambda: "oops"}.get(next(calls), lambda: ripple(x))()

    runs = emulate(flaky, budget=20, batch_size=4, kernel="matern52").runs
    assert [run.id for run in runs if run.status == "failed"] == [3, 8, 9]
    assert "ZeroDivisionError: division by zero" in runs[3].error
    assert all(run.outputs == {"y": ripple(run.x)} for run in runs if run.status == "done")


def test_when_every_starting_run_fails_the_simulators_error_is_shown():
    with pytest.raises(vt.CampaignError, match=r"(?s)All 3 runs failed.*unexpected keyword argument 'a'"):
        emulate(lambda b: b, {"a": (0, 1)}, budget=50)


@pytest.mark.parametrize("function", [lambda x: 3.0, slow(lambda x: x[0]), slow(lambda x: 2 * x[0] - x[1])])
def test_with_nothing_left_to_learn_it_fills_the_space(function):
    campaign = emulate(function, budget=40)
    assert least_gap(points(campaign.runs)) > 0.03
    assert np.histogram2d(*points(campaign.runs).T, bins=3)[0].min() >= 1
    assert campaign.predict([0.3, 0.6]).mean == pytest.approx([function([0.3, 0.6])], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_rounding_errors_do_not_draw_runs_together(seed):
    campaign = emulate(lambda x: 2 * x[0] - x[1], budget=40, seed=seed)
    assert least_gap(points(campaign.runs)) > 0.1


def test_a_constant_start_does_not_meet_a_target():
    def corner(x):
        return max(x.sum() - 1.7, 0) ** 2

    campaign = emulate(corner, budget=30, target_nrmse=1e-3, initial=3)
    outputs = [run.outputs["y"] for run in campaign.runs]
    assert max(outputs[:3]) == 0 < max(outputs)


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: float(x[0] > 0.37),
        lambda x: abs(x[0] - 0.37),
        lambda x: np.exp(-200 * np.sum((x - 0.37) ** 2)),
    ],
    ids=["jump", "kink", "spike"],
)
def test_rough_functions_pile_up_no_runs(function, d):
    campaign = emulate(function, [(0, 1)] * d, budget=25 * d)
    assert least_gap(points(campaign.runs)) > 5e-4
    truth = np.array([function(x) for x in uniform(500, d).numpy()])
    # A spike is near zero almost everywhere, so only a comparison with a constant shows that it was learnt.
    assert campaign_error(campaign, function, d) < nrmse(truth.mean(), truth) / 5


@pytest.mark.slow
def test_solver_noise_levels_off_near_the_noise():
    rng = np.random.default_rng(0)
    campaign = emulate(lambda x: ripple(x) + rng.normal(0, 0.02), budget=60)
    assert campaign_error(campaign, ripple) < 0.02 / 2.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "below the starting design's 6"),
        ({"budget": 10, "batch_size": 0}, "batch_size must be"),
        ({"budget": 10, "target_nrmse": -1}, "target_nrmse must be"),
        ({"budget": 10, "criterion": "VIGF"}, "Did you mean 'vigf'"),
        ({"budget": 10, "kernel": "best"}, "Unknown kernel"),
    ],
)
def test_bad_options_cost_no_run(options, message):
    with pytest.raises(vt.InputError, match=message):
        emulate(lambda x: pytest.fail("The simulator was run."), **options)


def test_the_bar_shows_the_error_and_changes_nothing(capsys):
    campaign = emulate(ripple, budget=20, kernel="matern52", progress=True)
    shown = float(re.findall(r"LOO error ([\d.e-]+)", capsys.readouterr().err)[-1])
    assert 0.1 < shown / campaign_error(campaign, ripple) < 10
    assert 0.5 < shown / campaign.validate().nrmse < 2
    assert campaign.runs == emulate(ripple, budget=20, kernel="matern52").runs


@pytest.mark.slow
def test_the_bar_in_a_notebook():
    code = "import vigf_torch as vt; vt.emulate(lambda x: x[0] ** 3, [(0, 1)], budget=6)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    shown = str(nbclient.execute(notebook))  # With ipywidgets, the bar is in the notebook's metadata.
    assert re.search(r"LOO(\s|\\u2007)error", shown)
    assert "Warning" not in shown


@pytest.mark.slow
def test_steps_leave_nothing_behind():
    def tensors_kept(budget):
        campaign = emulate([lambda x: ripple(x) + x[0], ripple], budget=budget, kernel="paper")
        gc.collect()
        return sum(type(each) is torch.Tensor for each in gc.get_objects()), campaign

    few, many = tensors_kept(35)[0], tensors_kept(85)[0]
    assert many < few + 25
