"""A real simulator: how long hydrogen in air takes to ignite, by Cantera's chemical kinetics.

The delay spans orders of magnitude and has a steep, slanted front in temperature and pressure, where chain
branching gives way to slower chemistry. This module needs Cantera alone.
"""

import math
import threading

import cantera as ct
import numpy as np

INPUTS = {"temperature": (900, 1400), "pressure": (1, 30, "log"), "ratio": (0.4, 2)}

IGNITION_RISE = 400.0  # K
LONGEST_DELAY = 100.0  # s
PASCALS_PER_BAR = 1e5
TIMES = np.geomspace(1e-6, 1, 120)  # s
AIR = {"O2": 1.0, "N2": 3.76}
# A shock tube's mixture is hot and dilute, so that it burns gently within the time of the test.
TUBE_INPUTS = {"temperature": (1100, 1600), "pressure": (1, 10, "log"), "ratio": (0.4, 2)}
TUBE_GAS, TUBE_TIMES = {"O2": 1.0, "AR": 97.0}, np.linspace(1e-5, 1e-3, 100)

# Loading the mechanism is slow, so the gas is kept. It is mutable, so threads must not share it.
_local = threading.local()


def _gas() -> ct.Solution:
    if not hasattr(_local, "gas"):
        _local.gas = ct.Solution("h2o2.yaml", transport_model=None)
    return _local.gas


def _mixture(
    temperature: float, pressure: float, ratio: float, oxidizer: dict[str, float] = AIR
) -> tuple[ct.Reactor, ct.ReactorNet]:
    gas = _gas()
    gas.set_equivalence_ratio(ratio, fuel="H2", oxidizer=oxidizer)
    gas.TP = temperature, pressure * PASCALS_PER_BAR
    reactor = ct.IdealGasConstPressureReactor(gas, clone=False)
    return reactor, ct.ReactorNet([reactor])


def temperature_history(temperature: float, pressure: float, ratio: float) -> np.ndarray:
    """The mixture's temperature in kelvin at each of `TIMES`. The arguments are those of `ignition_delay`."""
    return _history(*_mixture(temperature, pressure, ratio), TIMES)


def tube_warming(temperature: float, pressure: float, ratio: float) -> np.ndarray:
    """By how many kelvin the dilute mixture of a shock tube has warmed at each of `TUBE_TIMES`."""
    return _history(*_mixture(temperature, pressure, ratio, TUBE_GAS), TUBE_TIMES) - temperature


def _history(reactor: ct.Reactor, network: ct.ReactorNet, times: np.ndarray) -> np.ndarray:
    history = []
    for time in times:
        network.advance(time)
        history.append(reactor.T)
    return np.array(history)


def ignition_delay(temperature: float, pressure: float, ratio: float) -> float:
    """The seconds that the mixture takes to warm by 400 K, at constant pressure and with no heat loss.

    Args:
        temperature: The initial temperature, in kelvin.
        pressure: The pressure, in bar.
        ratio: The equivalence ratio of hydrogen to air; 1 is stoichiometric.

    Raises:
        RuntimeError: If the mixture does not ignite.
    """
    reactor, network = _mixture(temperature, pressure, ratio)

    time, rise = 0.0, 0.0
    while time < LONGEST_DELAY:
        next_time = network.step()
        next_rise = reactor.T - temperature
        if next_rise >= IGNITION_RISE:
            # Taking the end of the step instead would put the integrator's step size into the output.
            return time + (next_time - time) * (IGNITION_RISE - rise) / (next_rise - rise)
        time, rise = next_time, next_rise
    raise RuntimeError(
        f"No ignition within {LONGEST_DELAY:g} s at {temperature:g} K, {pressure:g} bar and ratio {ratio:g}. "
        "Raise the temperature, or bring the ratio nearer to 1."
    )


def log_ignition_delay(temperature: float, pressure: float, ratio: float) -> float:
    """log₁₀ of `ignition_delay`, in seconds."""
    return math.log10(ignition_delay(temperature, pressure, ratio))
