"""Emulate the bracket from both meshes, and from the fine one alone at the same cost."""

import numpy as np

import vigf_torch as vt
from examples.bracket import INPUTS, coarse, fine, measure_costs

FINE_RUNS = 8 * len(INPUTS)
FRESH_RUNS = 200


def main() -> None:
    costs = measure_costs()
    budget = FINE_RUNS * costs[1]
    print(f"A coarse run takes {1e3 * costs[0]:.1f} ms and a fine one {1e3 * costs[1]:.1f} ms.")
    print(f"The budget is {budget:.2f} s, the cost of {FINE_RUNS} fine runs.")
    both = vt.emulate([coarse, fine], INPUTS, budget=budget, costs=costs, seed=0)
    alone = vt.emulate(fine, INPUTS, budget=FINE_RUNS, seed=0)

    rng = np.random.default_rng(1)
    fresh = {name: rng.uniform(low, high, FRESH_RUNS) for name, (low, high) in INPUTS.items()}
    truth = np.vectorize(fine, otypes=[float])(**fresh)
    cheap, costly = np.bincount([run.level for run in both.runs])
    print(f"NRMSE on {FRESH_RUNS} fresh fine runs:")
    for label, predicted in [
        (f"emulator of {cheap} coarse and {costly} fine runs", both.predict(fresh).mean),
        (f"emulator of {FINE_RUNS} fine runs", alone.predict(fresh).mean),
        ("the coarse mesh itself", np.vectorize(coarse, otypes=[float])(**fresh)),
    ]:
        print(f"  {np.sqrt(np.mean((predicted - truth) ** 2)) / np.ptp(truth):.2e}  {label}")
