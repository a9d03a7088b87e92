import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import vigf_torch as vt
from tests.helpers import design, emulate, nrmse, slow
from vigf_torch.models.family import FAMILY, NUMBERS
from vigf_torch.models.kernels.pairs import Pairs

STIFFNESS = {"steel": 2.0, "glass": 0.7, "iron": 1.9, "wood": 0.1}
INPUTS = {"load": (0, 1), "material": list(STIFFNESS)}


def beam(load, material):
    return np.sin(3 * load) * STIFFNESS[material] + load


def table(n, stiffness=STIFFNESS, seed=0):
    load = np.random.default_rng(seed).random(n)
    material = np.resize(list(stiffness), n)
    y = np.sin(3 * load) * [stiffness[each] for each in material] + load
    return pd.DataFrame({"load": load, "material": material, "y": y})


@pytest.fixture(scope="module")
def emulator():
    runs = table(28)
    return vt.fit(runs, runs["y"])


@pytest.mark.parametrize("name", ["anova", "grainy", "front", "noisy product"])
def test_the_gradient_with_categories_is_autograds(name):
    kernel, X = FAMILY[NUMBERS[name]].make(3).with_categories({0: 4, 2: 2}), design(12, 3)
    X[:, 0], X[:, 2] = torch.arange(12) % 4 / 3, torch.arange(12) // 6
    theta = (0.3 * torch.randn(len(kernel.limits()), dtype=torch.float64)).requires_grad_()
    weights = (weights := torch.randn(12, 12, dtype=torch.float64)) + weights.T
    features, correlate = kernel.at(theta)
    whole, (lower, pullback) = (
        correlate(features(X), features(X)),
        kernel.linearise(theta.detach()[None], Pairs(X[None])),
    )
    assert_allclose(lower[0].tril(), whole.detach().tril(), atol=1e-7)
    assert_allclose(
        pullback(weights[None])[0], torch.autograd.grad((whole * weights).sum(), theta)[0], atol=1e-6
    )


def test_a_column_of_text_is_a_category(emulator):
    assert emulator.inputs["material"] == ["glass", "iron", "steel", "wood"]
    fresh = table(200, seed=1).query("0.05 < load < 0.9")
    assert emulator.test(fresh, fresh).nrmse < 0.005
    assert emulator.check() == []


@pytest.mark.slow
def test_sixteen_values_lend_each_other_their_runs():
    stiffness = {
        f"alloy {each}": value for each, value in enumerate(np.random.default_rng(0).uniform(0, 2, 16))
    }
    runs, fresh = table(48, stiffness), table(320, stiffness, seed=1)
    mean = vt.fit(runs, runs["y"], {"load": (0, 1), "material": list(stiffness)}).mean(fresh)
    apart = {
        name: vt.fit(own[["load"]], own["y"], {"load": (0, 1)}, kernel="rbf")
        for name, own in runs.groupby("material")
    }
    alone = [apart[name].mean([load])[0] for load, name in zip(fresh["load"], fresh["material"], strict=True)]
    assert nrmse(mean, fresh["y"].to_numpy()) < nrmse(np.array(alone), fresh["y"].to_numpy()) / 5


def test_the_order_of_the_values_does_not_matter():
    runs, fresh = table(16), table(8, seed=1)
    orders = (list(STIFFNESS), sorted(STIFFNESS))
    first, second = (
        vt.fit(runs, runs["y"], {"load": (0, 1), "material": each}, kernel="matern52") for each in orders
    )
    assert_allclose(first.predict(fresh), second.predict(fresh), atol=2e-3)


def test_points_may_be_given_in_any_form(emulator):
    expected = emulator.mean({"load": [0.5], "material": "iron"})
    for X in ([[0.5, "iron"]], [0.5, " Iron"], np.array([[0.5, 1]]), [{"load": 0.5, "material": "iron"}]):
        assert_allclose(emulator.mean(X), expected)
    assert_allclose(
        emulator.mean(pd.DataFrame({"load": [0.5], "material": pd.Categorical(["iron"])})), expected
    )


@pytest.mark.parametrize("value", ["brass", None, 1, np.nan])
def test_an_unknown_value_is_refused_with_the_known_ones(emulator, value):
    with pytest.raises(vt.InputError, match=r"material: unknown value .* 'glass', 'iron', 'steel', 'wood'"):
        emulator.predict({"load": 0.5, "material": value})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (["steel"], "two or more"),
        (["steel", "steel"], "each given once"),
        (vt.Choice("auto", 4), "all be printable text, or all finite numbers"),
        (vt.Choice(1, np.nan), "finite"),
        ([6, 8, 12], "use Choice"),
        ([6, 8, 12, 16], "use Choice"),
        (("0", "1"), "finite numbers"),
        (vt.Choice(*range(1000)), "Too many choices"),
    ],
)
def test_bad_choices_are_refused(spec, message):
    with pytest.raises(vt.InputError, match=message):
        vt.Campaign({"x": spec})


def test_labels_and_mistyped_numbers_are_no_category():
    x = np.linspace(0, 1, 8)
    with pytest.raises(vt.InputError, match="like a label"):
        vt.fit({"x": x, "name": list("abcdefgh")}, x)
    with pytest.raises(vt.InputError, match="x: expected real numbers"):
        vt.fit({"x": [*x[1:], "o.5"]}, x)


def test_the_starting_design_is_balanced_and_has_every_value():
    inputs = {"x": (0, 1), "alloy": [f"a{each}" for each in range(16)], "bolts": vt.Choice(6, 8, 12, 40)}
    runs = vt.Campaign(inputs, seed=0).ask(16)
    assert len({run.inputs["alloy"] for run in runs}) == 16
    assert Counter(run.inputs["bolts"] for run in runs) == dict.fromkeys([6, 8, 12, 40], 4)
    assert {type(run.inputs["bolts"]) for run in runs} == {int}


@pytest.mark.slow
def test_the_search_goes_to_the_value_that_is_hard():
    def simulator(load, material):
        return np.sin(14 * load) if material == "iron" else load

    campaign = emulate(simulator, INPUTS, budget=36, batch_size=3)
    counts = Counter(run.inputs["material"] for run in campaign.runs)
    assert counts.most_common(1)[0][0] == "iron"
    assert len(counts) == 4


@pytest.mark.parametrize("criterion", ["vigf", slow("integrated"), slow("esloo"), slow("mice")])
def test_a_box_of_choices_is_filled_once(criterion):
    inputs = {"material": list(STIFFNESS), "lit": [True, False], "gap": vt.Choice(0.1, 0.3)}
    with pytest.warns(vt.VigfWarning, match="no room"):
        campaign = emulate(
            lambda material, lit, gap: STIFFNESS[material] * gap + (lit is True),
            inputs,
            budget=20,
            kernel="matern52",
            criterion=criterion,
        )
    assert len({tuple(run.inputs.values()) for run in campaign.runs}) == len(campaign.runs) == 16


def test_numbers_from_a_list_are_predicted_between_but_run_only_there():
    campaign = vt.Campaign({"bolts": vt.Choice(12, 6, 8, 20)}, kernel="rbf")
    campaign.add([6, 8, 12, 20], [3, 4, 6, 10])
    assert campaign.predict([10]).mean == pytest.approx(5, abs=0.05)
    with pytest.raises(vt.InputError, match="expected one of 6, 8, 12, 20"):
        campaign.add([10], [5])


@pytest.mark.slow
def test_a_value_without_runs_is_doubted_and_named():
    runs = table(28).query("material != 'wood'")
    emulator = vt.fit(runs, runs["y"], INPUTS)
    (finding,) = emulator.check()
    assert (finding.kind, "material = wood" in finding.message) == ("gap", True)
    low, high = emulator.interval({"load": 0.5, "material": "wood"})
    assert low < beam(0.5, "wood") < high


def test_an_input_that_follows_a_category_is_found():
    runs = table(28)
    runs["density"] = runs["material"].map({"steel": 7.8, "glass": 2.5, "iron": 7.2, "wood": 0.6})
    findings = vt.fit(runs, runs["y"], kernel="rbf").check()
    assert any("density varies only with material" in each.message for each in findings)


def test_sobol_indices_take_the_values_as_equally_likely():
    runs = table(24).assign(y=lambda own: own["load"] + own["material"].map(STIFFNESS))
    share = (variance := np.var(list(STIFFNESS.values()))) / (variance + 1 / 12)
    assert vt.fit(runs, runs["y"], INPUTS, kernel="matern52").sensitivity()["total"][
        "material"
    ] == pytest.approx(share, abs=0.01)


def test_the_file_keeps_them_and_they_can_be_revised(tmp_path):
    campaign = emulate(beam, INPUTS, budget=8, kernel="matern52", path=tmp_path / "runs.db")
    before, other = [run.inputs for run in campaign.runs], vt.Campaign.load(campaign.path)
    materials = ["brass", *reversed(STIFFNESS)]
    campaign.revise({"load": (0, 1), "material": materials, "coat": ["none", "zinc"]}, held={"coat": "zinc"})
    assert [run.inputs for run in other.runs] == [each | {"coat": "zinc"} for each in before]
    assert [materials[int(run.x[1])] for run in other.runs] == [each["material"] for each in before]
    with pytest.raises(vt.InputError, match=r"since run .* has 'wood'"):
        campaign.revise({"load": (0, 1), "material": ["steel", "glass", "iron"], "coat": ["none", "zinc"]})


@pytest.mark.slow
def test_levels_failures_and_copies(tmp_path):
    def costly(load, material):
        return None if material == "wood" and load > 0.5 else beam(load, material)

    campaign = emulate(
        [lambda load, material: 0.8 * beam(load, material), costly], INPUTS, budget=30, kernel="matern52"
    )
    emulator, at = campaign.emulator, {"load": 0.3, "material": list(STIFFNESS)}
    assert_allclose(emulator.mean(at), [beam(0.3, each) for each in STIFFNESS], atol=0.05)
    for copy in (
        vt.Emulator.load(emulator.save(tmp_path / "beam.vigf")),
        pickle.loads(pickle.dumps(emulator)),
    ):
        assert_allclose(copy.predict(at), emulator.predict(at))


def test_kriging_takes_cat_dims():
    X = torch.column_stack([design(12, 1), 1 + torch.arange(12.0) % 3])
    model = vt.Kriging(X, X[:, :1].sin() * X[:, 1:], cat_dims=[1], kernel="matern52").fit()
    assert set(vt.propose(vt.VIGF(model), model.bounds, q=4, seed=0)[:, 1].tolist()) <= {1, 2, 3}
    (copy := vt.Kriging(X, X[:, :1].sin() * X[:, 1:], cat_dims=[1], kernel="matern52")).load_state_dict(
        model.state_dict()
    )
    assert_allclose(copy.loo().error, pickle.loads(pickle.dumps(model)).loo().error)
    with pytest.raises(vt.InputError, match="whole numbers"):
        vt.Kriging(X, X[:, :1], cat_dims=[0])


def test_a_number_that_may_be_a_value_or_a_place_is_refused():
    campaign = vt.Campaign({"model": vt.Choice("1", "2", "7"), "x": (0, 1)})
    with pytest.raises(vt.InputError, match="may be the value '1', or the place of '2'"):
        campaign.add([[1, 0.5]], [3.0])
    runs = [*campaign.add([["1", 0.5]], [3.0]), *campaign.add({"model": [1, 7], "x": 0.2}, [3.0, 4.0])]
    assert [run.inputs["model"] for run in runs] == ["1", "1", "7"]


def test_a_missing_value_is_no_category():
    with pytest.raises(vt.InputError, match="unknown value None"):
        vt.Campaign({"coat": ["none", "zinc"]}).add({"coat": [None]}, [1.0])


def test_fit_reads_the_kinds_of_columns():
    columns = {
        "alloy": [6061, 7075, "A36"] * 4,
        "model": pd.Categorical([1, 1, 7, 7] * 3),
        "coated": [True, False] * 6,
        "status": ["done"] * 11 + ["failed"],
    }
    for X in (columns, pd.DataFrame(columns)):
        with pytest.warns(vt.VigfWarning, match="Left out 1 failed run"):
            emulator = vt.fit(X, np.arange(12.0), kernel="matern52")
        expected = {"alloy": ["6061", "7075", "A36"], "model": vt.Choice("1", "7"), "coated": [False, True]}
        assert emulator.inputs == expected
