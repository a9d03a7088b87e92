"""Two more real simulators: an epidemic by SciPy's integrator, and a flame's chemistry by Cantera."""

from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

EPIDEMIC_INPUTS = {"contact": (0.15, 0.8), "incubation": (2, 8), "illness": (3, 10), "caution": (0, 40)}
FLAME_INPUTS = {
    "ratio": (0.6, 1.5),
    "temperature": (300, 800),
    "pressure": (1, 40, "log"),
    "dilution": (0, 2),
}


def epidemic_size(contact: float, incubation: float, illness: float, caution: float) -> float:
    """The share of people infected within 150 days, in an SEIR model in which they avoid the ill."""

    def rates(time: float, state: np.ndarray) -> list[float]:
        susceptible, exposed, ill = state
        infections = contact * susceptible * ill / (1 + caution * ill)
        return [-infections, infections - exposed / incubation, exposed / incubation - ill / illness]

    return float(1 - solve_ivp(rates, (0, 150), [0.999, 0.001, 0], "LSODA", rtol=1e-8, atol=1e-11).y[0, -1])


def nitric_oxide(ratio: float, temperature: float, pressure: float, dilution: float) -> float:
    """The parts per million of NO in the equilibrium products of methane in air, with added nitrogen."""
    gas = _gas()
    gas.set_equivalence_ratio(ratio, fuel="CH4", oxidizer={"O2": 1.0, "N2": 3.76 + dilution})
    gas.TP = temperature, pressure * 1e5
    gas.equilibrate("HP")
    return float(1e6 * gas.X[gas.species_index("NO")])


@cache
def _gas() -> Any:
    import cantera

    return cantera.Solution("gri30.yaml", transport_model=None)
