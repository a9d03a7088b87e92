"""The finite-element example, against beam theory and finer meshes."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import quad

from examples import bracket
from examples.bracket import INPUTS, LENGTH, LOAD, POISSON, ROOT_DEPTH, THICKNESS, YOUNG, coarse, fine

NOTCHED = {"taper": 0.5, "notch_depth": 0.5, "notch_position": 0.4, "notch_width": 6}


def test_a_plain_bar_deflects_as_timoshenko_says():
    bending = 4 * LOAD * LENGTH**3 / (YOUNG * THICKNESS * ROOT_DEPTH**3)
    shear = 6 / 5 * 2 * (1 + POISSON) * LOAD * LENGTH / (YOUNG * THICKNESS * ROOT_DEPTH)
    assert fine(1, 0, 0.5, 12) == pytest.approx(bending + shear, rel=0.01)


def test_a_slender_bracket_deflects_as_euler_and_bernoulli_say():
    length = 2000

    def flexibility(x):
        depth = ROOT_DEPTH * (1 - 0.5 * x / length) * (1 - 0.4 * np.exp(-(((x - 600) / 300) ** 2)))
        return 12 * (length - x) ** 2 / (YOUNG * THICKNESS * depth**3)

    found = bracket.deflection(0.5, 0.4, 0.3, 300, elements=(120, 1), length=length)
    assert found == pytest.approx(LOAD * quad(flexibility, 0, length)[0], rel=0.003)


def test_the_fine_mesh_has_nearly_converged_and_the_coarse_one_has_not():
    along, across = bracket.FINE_MESH
    finer = bracket.deflection(**NOTCHED, elements=(2 * along, 2 * across))
    assert fine(**NOTCHED) == pytest.approx(finer, rel=0.01)
    assert 0.7 < coarse(**NOTCHED) / finer < 0.97


@pytest.mark.slow
def test_the_coarse_mesh_is_too_stiff_at_every_corner():
    assert all(0.5 < coarse(*corner) / fine(*corner) < 1 for corner in itertools.product(*INPUTS.values()))


@pytest.mark.parametrize("name", INPUTS)
def test_the_output_is_smooth(name):
    values = [coarse(**NOTCHED | {name: value}) for value in np.linspace(*INPUTS[name], 41)]
    assert np.abs(np.diff(values, 3)).max() < 0.002 * np.ptp(values)


def test_there_is_a_cost_for_each_level():
    assert len(bracket.measure_costs(repeats=1)) == 2


def test_the_simulators_do_not_load_torch(pytestconfig):
    script = "import sys, examples.bracket; assert not {'torch', 'vigf_torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=pytestconfig.rootpath, check=True)
