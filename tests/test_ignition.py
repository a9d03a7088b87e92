"""The Cantera example, against SciPy's integrator and the known behaviour of hydrogen."""

import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cantera as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from examples.ignition import INPUTS, ignition_delay, log_ignition_delay

CORNERS = list(itertools.product(*(limits[:2] for limits in INPUTS.values())))


def delay_by_scipy(temperature, pressure, ratio):
    gas = ct.Solution("h2o2.yaml")
    gas.TPX = temperature, pressure * 1e5, {"H2": 2 * ratio, "O2": 1, "N2": 3.76}

    def rates(_, state):
        gas.set_unnormalized_mass_fractions(state[1:])
        gas.TP = state[0], pressure * 1e5
        production = gas.net_production_rates / gas.density
        return [-gas.partial_molar_enthalpies @ production / gas.cp_mass, *production * gas.molecular_weights]

    def ignited(_, state):
        return state[0] - temperature - 400

    ignited.terminal = True
    solution = solve_ivp(rates, (0, 1), [temperature, *gas.Y], "LSODA", events=ignited, rtol=1e-9, atol=1e-18)
    return solution.t_events[0][0]


@pytest.mark.parametrize("point", [(950, 20, 0.5), (1100, 5, 1), (1400, 1, 2)])
def test_the_delay_agrees_with_an_independent_integration(point):
    expected = delay_by_scipy(*point)
    assert ignition_delay(*point) == pytest.approx(expected, rel=1e-4)
    assert 10 ** log_ignition_delay(*point) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("corner", CORNERS)
def test_every_corner_of_the_inputs_ignites(corner):
    assert 1e-7 < ignition_delay(**dict(zip(INPUTS, corner, strict=True))) < 1


def test_the_output_is_smooth():
    delays = [log_ignition_delay(temperature, 2, 1) for temperature in np.linspace(1300, 1301, 11)]
    assert np.all(np.diff(delays) < 0)
    assert np.abs(np.diff(delays, 2)).max() < 2e-5


def test_a_run_depends_on_neither_earlier_nor_simultaneous_runs():
    in_order = [ignition_delay(*corner) for corner in CORNERS]
    with ThreadPoolExecutor(2) as pool:
        backwards = list(pool.map(lambda corner: ignition_delay(*corner), CORNERS[::-1]))
    np.testing.assert_allclose(backwards[::-1], in_order, rtol=1e-12)


def test_a_cold_mixture_is_an_error():
    with pytest.raises(RuntimeError, match="No ignition"):
        ignition_delay(300, 1, 1)


def test_the_simulator_loads_neither_torch_nor_matplotlib(pytestconfig):
    script = "import sys, examples.ignition; assert not {'torch', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=pytestconfig.rootpath, check=True)
