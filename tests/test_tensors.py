"""Tensors, as a differentiable simulator leaves them, are read wherever arrays are."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import vigf_torch as vt
from tests.helpers import emulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INPUTS = {"a": (0, 1), "b": (0, 1)}
# bfloat16 holds these, and their sums, exactly.
POINTS = np.array([[0, 0], [8, 1], [2, 7], [5, 4], [7, 8], [1, 3], [4, 0], [3, 5]]) / 8
SUMS = POINTS.sum(axis=1)


def with_grad(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


FORMS = {
    "grad": with_grad,
    "bfloat16": lambda values: with_grad(values).bfloat16(),
    "list": lambda values: list(with_grad(values)),
    "tuple": lambda values: with_grad(values).bfloat16().unbind(),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@each_form
def test_fit_predict_and_test(form):
    columns = {"a": form(POINTS[:, 0]), "b": form(POINTS[:, 1])}
    for X in (form(POINTS), columns):
        emulator = vt.fit(X, form(SUMS), kernel="rbf", transform=None)
        assert_array_equal(emulator.data.X, POINTS)
        assert_allclose(emulator.predict(X).mean, SUMS, atol=1e-3)
        assert emulator.test(X, {"y": form(SUMS)}).nrmse < 1e-3


@each_form
def test_add_and_tell(form):
    campaign = vt.Campaign(INPUTS, seed=0)
    campaign.add(form(POINTS), {"sum": form(SUMS), "pair": form(POINTS)})
    campaign.add(form(POINTS[:1] + 0.5), [{"sum": form([1.0]), "pair": form([0.5, 0.5])}])
    campaign.tell(campaign.ask()[0], {"sum": form([2.0])[0], "pair": form([0.25, 1.0])})
    assert campaign.data.values("sum").tolist() == [*SUMS, 1, 2]
    assert campaign.data.arrays["pair"].tolist() == [*POINTS.tolist(), [0.5, 0.5], [0.25, 1]]


@each_form
def test_a_bare_result(form):
    campaign = vt.Campaign(INPUTS, seed=0)
    campaign.tell(run := campaign.ask()[0], form([0.25, 1.0]))
    assert run.outputs["y"].tolist() == [0.25, 1]


@each_form
def test_beside_a_category(form):
    campaign = vt.Campaign({"a": (0, 1), "mode": ["on", "off"]})
    runs = [*campaign.add(form([[0.5, 1.0]]), [1]), *campaign.add([[form([0.25])[0], "on"]], [2])]
    assert [run.inputs for run in runs] == [{"a": 0.5, "mode": "off"}, {"a": 0.25, "mode": "on"}]


@each_form
def test_samples_and_measurements(form):
    emulator = vt.fit(POINTS, SUMS, INPUTS, distributions={"a": form(POINTS[:, 0])}, kernel="rbf")
    assert_array_equal(emulator.distributions["a"], POINTS[:, 0])
    measurement = vt.Measurement(form([1.0, 2.0]), form([0.5, 0.25]), at={"a": form([0.5])[0]})
    assert measurement == vt.Measurement([1, 2], [0.5, 0.25], at={"a": 0.5})


@pytest.mark.parametrize("sizes", [[3], [1, 1, 1], [1, 2]], ids=["whole", "each alone", "uneven"])
def test_a_simulator_returns_what_autograd_gives(sizes):
    def simulator(x):
        parts = [part.squeeze() for part in with_grad(x).split(sizes)]
        y = torch.hstack(parts).square().sum()
        return {"y": y, "dy": torch.autograd.grad(y, parts, create_graph=True)}

    data = emulate(simulator, [(0, 1)] * 3, gradients={"y": "dy"}, budget=5, kernel="rbf").data
    assert len(data) == 5
    assert_allclose(data.derivatives["y"], 2 * data.X)


def test_a_table_has_what_autograd_gives():
    X = with_grad(POINTS)
    columns = X.unbind(dim=1)
    y = columns[0] * columns[1].exp()
    whole, by_input = (torch.autograd.grad(y.sum(), of, create_graph=True) for of in (X, columns))
    for derivatives in (whole, by_input, whole[0].unbind(), [(row,) for row in whole[0]]):
        campaign = vt.Campaign(INPUTS, gradients={"y": "dy"})
        campaign.add(X, {"y": y, "dy": derivatives})
        assert_array_equal(campaign.data.derivatives["y"], whole[0].detach())
    with pytest.raises(vt.InputError, match="may be that of a run or of an input"):
        campaign.add(X[:2], {"y": y[:2], "dy": whole[0][:2].unbind()})


def test_a_value_beside_its_gradient_needs_names():
    campaign = vt.Campaign(INPUTS)
    with pytest.raises(vt.InputError, match="Give several outputs as a dict"):
        campaign.tell(campaign.ask()[0], (with_grad(1.0), with_grad([1.0, 2.0])))
