"""Every kind of emulator, with a simulator whose truth is known.

A case takes one value from each row of `FEATURES`, and any two values meet in some case. To add a feature,
give it a row, and teach `Case` to use it. To add a verb, give it a test in `test_verbs.py`.
"""

import warnings
from dataclasses import dataclass
from itertools import combinations, product

import gpytorch
import numpy as np

import vigf_torch as vt
from vigf_torch.designs import latin_hypercube

FEATURES = {
    "kernel": ["auto", "matern52", "paper", "own"],
    "noise": ["exact", "repeats", "learnt", "known"],
    "second_input": ["log", "whole", "listed", "category"],
    "outputs": ["number", "numbers", "curve", "field"],
    "transform": ["auto", "log", None],
    "levels": [1, 2],
}
# Only a number can have known noise, and a test shows that this is refused.
REFUSED = {("known", "curve")}

# Each kind of the second input: how it is declared, its values, and the effect v of each, from 0 to 1.
STEPS = np.linspace(0, 1, 201)[:-1] + 1 / 400
SECOND_INPUTS = {
    "log": ((1e-3, 1e-1, "log"), 1e-3 * 100**STEPS, STEPS),
    "whole": ((2, 6, "int"), np.arange(2, 7), np.linspace(0, 1, 5)),
    "listed": (vt.Choice(4, 6, 9), np.array([4, 6, 9]), np.array([0, 0.4, 1])),
    "category": (["steel", "oak", "glass"], np.array(["steel", "oak", "glass"]), np.array([0.5, 0, 1])),
}
LOAD = (200.0, 700.0)
TIMES = np.linspace(0.5, 1, 6)
NOISE = 0.02


def formulas(u, v):
    """Of the load u, from 0 to 1, and the second input's effect v. The sag and the arrays rise with u."""
    u, v = np.broadcast_arrays(u, v)
    curve = 1 + np.exp(u[..., None] * TIMES) + v[..., None] * np.cos(2 * TIMES - u[..., None])
    return {
        "sag": np.exp(u) + 0.6 * v * (1 + u**2),
        "life": 3 - np.sin(1.3 * u) * (1 + v / 2),
        "curve": curve,
        "field": curve.reshape(*u.shape, 2, 3),
    }


@dataclass(frozen=True)
class Case:
    kernel: str
    noise: str
    second_input: str
    outputs: str
    transform: str | None
    levels: int

    def __str__(self):
        return "-".join(map(str, vars(self).values()))

    @property
    def names(self):
        """Those of its outputs."""
        kinds = {"number": ["sag"], "numbers": ["sag", "life"], "curve": ["curve"], "field": ["field", "sag"]}
        return kinds[self.outputs]

    @property
    def inputs(self):
        return {"load": LOAD, "part": SECOND_INPUTS[self.second_input][0]}

    @property
    def parts(self):
        """The second input's values, which are equally likely."""
        return SECOND_INPUTS[self.second_input][1]

    @property
    def effects(self):
        return SECOND_INPUTS[self.second_input][2]

    @property
    def noise_std(self):
        return 0.0 if self.noise == "exact" else NOISE

    @property
    def tolerance(self):
        """The root mean squared error that is allowed. The outputs' standard deviations are about 0.5."""
        return 0.02 if self.noise == "exact" else 0.03

    def kernel_object(self, dim=2):
        return gpytorch.kernels.MaternKernel(ard_num_dims=dim) if self.kernel == "own" else None

    def options(self):
        noisy = {"learnt": True, "known": {"sag": "sag_error"}}.get(self.noise, False)
        kernel = self.kernel_object() or self.kernel
        return {"kernel": kernel, "transform": self.transform, "noisy": noisy, "levels": self.levels}

    def effect(self, part):
        if self.second_input == "log":
            return np.log(np.divide(part, 1e-3)) / np.log(100)
        return self.effects[(np.asarray(part)[..., None] == self.parts).argmax(axis=-1)]

    def truth(self, points, level=None):
        """Each output's average at a dict of columns. The cheap level has another scale and a tilt."""
        u = (np.asarray(points["load"]) - LOAD[0]) / np.ptp(LOAD)
        values = formulas(u, self.effect(points["part"]))
        if level is not None and level < self.levels - 1:
            values = {name: (0.8 * exact.T + 0.1 * u).T for name, exact in values.items()}
        return {name: values[name] for name in self.names}

    def simulate(self, points, level, rng):
        results = {
            name: exact + rng.normal(0, self.noise_std, np.shape(exact))
            for name, exact in self.truth(points, level).items()
        }
        if self.noise == "known":
            results["sag_error"] = np.full(np.shape(points["load"]), NOISE)
        return results

    def points(self, count, seed):
        unit = latin_hypercube(count, 2, np.random.default_rng(seed))
        parts = self.parts[(unit[:, 1] * len(self.parts)).astype(int)]
        return {"load": LOAD[0] + np.ptp(LOAD) * unit[:, 0], "part": parts}

    def runs(self, level):
        """The inputs and the results at a level. With noise, each point is run twice."""
        points = self.points(24 if level == 0 else 15, seed=level)
        if self.noise != "exact":
            points = {name: column.repeat(2) for name, column in points.items()}
        return points, self.simulate(points, level, np.random.default_rng(level))

    def campaign(self, path=None):
        campaign = vt.Campaign(self.inputs, seed=0, path=path, **self.options())
        for level in range(self.levels):
            campaign.add(*self.runs(level), level=level)
        return campaign

    def heed_warnings(self):
        """Make the library's warnings errors, but for the one that undeclared noise deserves."""
        warnings.simplefilter("error", vt.VigfWarning)
        if self.noise == "repeats":
            warnings.filterwarnings("ignore", "Runs .* have the same inputs")


def pairs_in(values):
    return set(combinations(zip(FEATURES, values, strict=True), 2))


def in_pairs():
    """Few cases in which all pairs of values meet. Each is the first that has the most new pairs."""
    allowed = [values for values in product(*FEATURES.values()) if not REFUSED & set(combinations(values, 2))]
    pairs = {values: pairs_in(values) for values in allowed}
    lacking, cases = set().union(*pairs.values()), []
    while lacking:
        best = max(allowed, key=lambda values: len(pairs[values] & lacking))
        lacking -= pairs[best]
        cases.append(Case(*best))
    return cases


CASES = in_pairs()
