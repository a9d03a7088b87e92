"""What torch's own settings and other devices must not break. These need no second device."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from numpy.testing import assert_allclose
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import vigf_torch as vt
from tests.common.cases import Case
from tests.helpers import design, fitted, uniform, wave


def everything(case, folder):
    campaign = case.campaign()
    emulator, points, name = campaign.emulator, case.points(3, seed=5), case.names[0]
    loaded = vt.Emulator.load(emulator.save(folder / "saved.vigf"), kernel=case.kernel_object())
    observed = {name: emulator.mean(points, name)[0]}
    answers = [
        *loaded.predict(points, name),
        emulator.validate(),
        emulator.gradient(points, name),
        emulator.sensitivity(name),
        vt.propagate(emulator, size=64).summary(),
        vt.calibrate(emulator, observed, {name: 0.5}, size=400).samples["load"].mean(),
        [run.x for run in campaign.ask(2)],
    ]
    return np.hstack([np.ravel(answer) for answer in answers])


@pytest.mark.parametrize(
    "case",
    [
        Case("paper", "exact", "category", "number", None, 1),
        pytest.param(Case("paper", "exact", "category", "field", None, 2), marks=pytest.mark.slow),
        pytest.param(Case("auto", "known", "listed", "field", "auto", 2), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_torchs_default_device_is_never_used(case, tmp_path):
    """A tensor that is made on "meta" has no values, so any use of one fails."""
    torch.set_default_device("meta")
    try:
        found = everything(case, tmp_path)
    finally:
        torch.set_default_device(None)
    assert_allclose(found, everything(case, tmp_path))


def test_the_criteria_do_not_use_it_either():
    model, at = fitted(kernel="matern52"), uniform(3, 2)[:, None]
    fine = vt.HierarchicalKriging(at[:, 0], wave(at[:, 0]), lower=model, kernel="paper").fit()
    criteria = {vt.ESLOO: model, vt.MICE: model, vt.Integrated: model, vt.VIGF_HK: fine}
    for criterion, subject in criteria.items():
        with torch.device("meta"):
            point = vt.propose(criterion(subject), model.bounds, seed=0, steps=1)
        assert_close(point, vt.propose(criterion(subject), model.bounds, seed=0, steps=1))


def test_an_emptied_model_is_whole_again_with_its_state():
    model, at = fitted(), uniform(5, 2)
    state = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    expected = model.posterior(at).mean
    model.to_empty(device="cpu").load_state_dict(state)
    assert_close(model.posterior(at).mean, expected)


def test_apples_mps_is_refused_with_the_reason():
    X = design(6, 2)
    model, theirs = vt.Kriging(X, wave(X), kernel="paper"), SingleTaskGP(X, wave(X))
    with FakeTensorMode():
        on_mps = torch.empty(6, 2, device="mps")
    theirs.train_targets = on_mps
    uses = [vt.VIGF(model), model.posterior, lambda x: vt.Kriging(x, x), lambda _: vt.VIGF(theirs)]
    for use in uses:
        with pytest.raises(vt.InputError, match=r"MPS, which lacks the float64.*\.cpu\(\)"):
            use(on_mps)
