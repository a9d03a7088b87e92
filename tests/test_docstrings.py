"""Every public name has a docstring with an example, and the examples give what they show."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import vigf_torch as vt
from tests.helpers import slow
from tests.public import FIRST, public_members, public_objects

PUBLIC = public_objects() | public_members()


@pytest.mark.parametrize("name", [name if name in FIRST else slow(name) for name in PUBLIC])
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
