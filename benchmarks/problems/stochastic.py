"""Two stochastic simulators whose noise varies over the box. Each makes a run for every row of `unit`."""

import numpy as np

POPULATION, CUSTOMERS = 500, 200


def epidemic(unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The share of a population that has been infected by day 20, by Gillespie's algorithm for SIR.

    The inputs are the rates of infection and of recovery, and the number who are infected at first.
    """
    infection, recovery = 0.1 + 0.7 * unit[:, 0], 0.1 + 0.3 * unit[:, 1]
    infected = np.round(2 + 28 * unit[:, 2])
    susceptible, time = POPULATION - infected, np.zeros(len(unit))
    while (going := (infected > 0) & (time < 20)).any():
        rate = infection * susceptible / POPULATION
        time += rng.exponential(size=len(unit)) / ((rate + recovery) * infected.clip(1))
        going &= time < 20
        catches = rng.random(len(unit)) < rate / (rate + recovery)
        susceptible -= going & catches
        infected += going * np.where(catches, 1, -1)
    return 1 - susceptible / POPULATION


def queue(unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mean wait of the first customers at one server, by Lindley's recursion.

    The inputs are the load, and the coefficient of variation of the service times, which are gamma.
    """
    load, shape = 0.3 + 0.65 * unit[:, 0], (0.3 + 1.2 * unit[:, 1]) ** -2
    wait, total = np.zeros((2, len(unit)))
    for _ in range(CUSTOMERS):
        wait = np.maximum(0, wait + rng.gamma(shape, 1 / shape) - rng.exponential(1 / load))
        total += wait
    return total / CUSTOMERS


SIMULATORS = {"epidemic": (epidemic, 3), "queue": (queue, 2)}
