"""The test functions of the uqtestfuns package: a development suite that nobody here chose.

Every function with one output that varies, and at most ten inputs, is taken. One that has any number of
inputs gets four. An input's range is that of its distribution or, if that has no end, its central 99.8%.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

MOST_INPUTS, CHOSEN_INPUTS, TAIL = 10, 4, 0.001
BOUNDED = ("uniform", "beta", "triangular")

Simulator = Callable[[np.ndarray], float]


@cache
def functions() -> dict[str, tuple[Simulator, list[tuple[float, float]]]]:
    """Each function's name, with its simulator and its inputs."""
    import uqtestfuns

    any_size, found = uqtestfuns.list_functions(input_dimension="M", tabulate=False), {}
    for name in uqtestfuns.list_functions(output_dimension=1, tabulate=False):
        function = uqtestfuns.create(name, CHOSEN_INPUTS if name in any_size else None)
        inputs = [_range(marginal) for marginal in function.prob_input.marginals]
        probes = np.random.default_rng(0).uniform(*np.transpose(inputs), (100, len(inputs)))
        if len(inputs) <= MOST_INPUTS and np.ptp(function(probes)) > 0:
            found[name] = (lambda x, function=function: function(x[None]).item()), inputs
    return found


def _range(marginal: Any) -> tuple[float, float]:
    tail = 0.0 if marginal.distribution in BOUNDED else TAIL
    low, high = marginal.icdf(np.array([tail, 1 - tail])).tolist()
    return low, high
