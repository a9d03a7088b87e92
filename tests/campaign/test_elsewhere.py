"""A campaign that is opened without its feasibility test or its device, or whose messages go to a file."""

import io
import pickle
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import vigf_torch as vt
from tests.analysis.campaigns import filled
from tests.helpers import points
from vigf_torch.analysis.report import write_report
from vigf_torch.support import waiting


def left(x):
    return x[0] < 0.4


@pytest.fixture
def constrained(tmp_path):
    return filled(inputs=[(0, 1)], n=6, feasible=left, path=tmp_path / "runs.db")


def test_the_feasibility_test_is_removed_as_the_message_says(constrained):
    loaded = vt.Campaign.load(constrained.path)
    loaded.revise(feasible=None)
    with pytest.raises(vt.InputError, match=r"Pass feasible= again, or .* revise\(feasible=False\)"):
        loaded.ask()
    loaded.revise(feasible=False)
    assert loaded.history()[-1].new == {"constrained": False}
    for campaign in (loaded, constrained, vt.Campaign.load(constrained.path)):
        assert points(campaign.ask(3)).max() > 0.4
    assert points(vt.Campaign.load(constrained.path, feasible=left).ask(3)).max() < 0.4


def peaks(source):
    ax = vt.plots.criterion(source, ax=Figure().add_subplot())
    return [marks.get_offsets()[0, 0] for marks in ax.collections if marks.get_label() == "peak"]


def test_no_forbidden_point_is_starred(constrained, tmp_path):
    for source in (constrained, constrained.emulator):
        (peak,) = peaks(source)
        assert peak < 0.4
    loaded = vt.Campaign.load(constrained.path)
    assert peaks(loaded) == peaks(loaded.emulator) == []
    loaded.revise(criterion="integrated")
    text = write_report(loaded, tmp_path / "page.html").read_text("utf-8")
    assert "Where to run next" not in text
    assert "The feasibility test was not given again" in text


def test_a_pickle_from_a_device_that_is_not_here_opens_on_the_cpu():
    campaign = filled(n=6)
    campaign.settings.modelling.device = f"cuda:{torch.cuda.device_count()}"
    with pytest.warns(vt.VigfWarning, match="opens on the CPU"):
        opened = pickle.loads(pickle.dumps(campaign))
    assert opened.runs == campaign.runs
    assert opened.model.train_targets.device.type == "cpu"
    assert opened.ask()
    emulator = campaign.emulator
    with pytest.warns(vt.VigfWarning, match="opens on the CPU"):
        opened = pickle.loads(pickle.dumps(emulator))
    assert opened.model.train_targets.device.type == "cpu"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "is_drawn"),
    [(io.StringIO, None, False), (io.StringIO, True, True), (Terminal, None, True), (Terminal, False, False)],
)
def test_a_runner_draws_its_bar_only_if_it_is_seen_or_asked_for(monkeypatch, stream, progress, is_drawn):
    monkeypatch.setattr(sys, "stderr", stream())
    vt.emulate(lambda x: x[0], [(0, 1)], budget=3, progress=progress)
    assert bool(sys.stderr.getvalue()) == is_drawn


@pytest.mark.parametrize(("stream", "is_drawn"), [(io.StringIO, False), (Terminal, True)])
def test_a_long_fit_draws_its_bar_only_if_it_is_seen(monkeypatch, stream, is_drawn):
    monkeypatch.setattr(sys, "stderr", stream())
    x = np.linspace(0, 1, 6)
    vt.fit({"x": x}, np.sin(x), kernel="matern52")
    assert not sys.stderr.getvalue()
    monkeypatch.setattr(waiting, "PATIENCE", 0)
    vt.fit({"x": x}, np.sin(x), kernel="matern52")
    assert ("Fitting kernels" in sys.stderr.getvalue()) == is_drawn
