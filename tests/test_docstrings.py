"""Every public name has a docstring with an example, and the examples give what they show."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import vigf_torch as vt
from vigf_torch.analysis.report import write_report
from vigf_torch.gest import VIGFGenerator
from vigf_torch.running.cluster import kept_at, slurm_cluster
from vigf_torch.sklearn import EmulatorRegressor

KRIGING = ["fit", "refine", "posterior", "loo", "condition_on_observations", "fantasize"]


def public_names():
    yield from ((name, getattr(vt, name)) for name in vt.__all__)
    yield from ((f"plots.{name}", getattr(vt.plots, name)) for name in vt.plots.__all__)
    yield from ((f"Kriging.{name}", getattr(vt.Kriging, name)) for name in KRIGING)
    yield from (
        (each.__name__, each)
        for each in (write_report, VIGFGenerator, EmulatorRegressor, kept_at, slurm_cluster)
    )
    for owner in (vt.Campaign, vt.Emulator):
        names = (name for name in vars(owner) if not name.startswith("_"))
        yield from ((f"{owner.__name__}.{name}", getattr(owner, name)) for name in names)


PUBLIC = dict(public_names())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    """An example may take `vt`, `np` and `torch` as imported."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"vt": vt, "np": np, "torch": torch}
    example = doctest.DocTestParser().get_doctest(
        inspect.cleandoc(PUBLIC[name].__doc__), names, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    ).run(example)
    plt.close("all")
    assert attempted
    assert not failed
