import numpy as np
import pytest

import vigf_torch as vt
from tests.stored.test_stored import FOLDER
from vigf_torch.designs import latin_hypercube


@pytest.fixture(scope="session")
def plane():
    """An all but exact emulator of two linear outputs and a curve, so that answers have closed forms."""
    a, b = 10 * latin_hypercube(24, 2, np.random.default_rng(0)).T - 5
    outputs = {"sum": a + b, "gap": a - 2 * b, "line": a[:, None] + np.outer(b, np.linspace(0, 1, 4))}
    return vt.fit({"a": a, "b": b}, outputs, {"a": (-5, 5), "b": (-5, 5)}, kernel="rbf", transform=None)


@pytest.fixture(scope="session")
def levels():
    """Blends of kernels and of scales, on two levels."""
    return vt.Emulator.load(FOLDER.with_name("0.2.0") / "emulator.vigf")


@pytest.fixture(scope="session")
def kinds():
    """A category, listed numbers, noise and a field."""
    return vt.Emulator.load(FOLDER.with_name("0.3.0") / "emulator.vigf")


@pytest.fixture(scope="session")
def rotor():
    """The README's."""
    inputs = {"speed": (1, 9), "load": (0.1, 10, "log")}
    return vt.emulate(lambda speed, load: speed**1.5 / (1 + load), inputs, budget=30, seed=0).emulator
