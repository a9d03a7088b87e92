"""Simulators to calibrate, synthetic experiments on them, and the posteriors of the simulators themselves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice
from typing import Any

import numpy as np
from scipy import linalg, optimize, special, stats

import vigf_torch as vt
from vigf_torch.distributions import sobol_points
from vigf_torch.space import Space

# Each value is measured to this share of the largest in its output.
ACCURACY = 0.01
# The true posterior is drawn so often from each of so many proposals. Each reaches about this share of the
# box, and is fitted to a measurement that is disturbed by this many times its error.
DRAWS, PROPOSALS, REACH, DISTURBANCE = 48, 128, 0.05, 1.5
# Modes are sought from so many starts. One whose log likelihood is this far below the best is left out.
STARTS, NEGLIGIBLE = 16, 8.0
HOURS, DAYS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24]), np.arange(4, 101, 4)


def drug(uptake: float, clearance: float, volume: float, dose: float) -> dict[str, np.ndarray]:
    """The concentration after a tablet, in one compartment."""
    rise_and_fall = np.exp(-clearance * HOURS) - np.exp(-uptake * HOURS)
    return {"concentration": dose / volume * uptake / (uptake - clearance) * rise_and_fall}


def epidemic(contact: float, recovery: float, seeded: float, reported: float) -> dict[str, np.ndarray]:
    """The reported share of a population that is ill, in steps of half a day."""
    susceptible, ill, history = 1 - seeded, seeded, []
    for _ in range(2 * DAYS[-1]):
        infected = susceptible * -np.expm1(-contact * ill / 2)
        susceptible, ill = susceptible - infected, ill * np.exp(-recovery / 2) + infected
        history.append(ill)
    return {"cases": reported * np.array(history)[2 * DAYS - 1]}


def frame(m1: float, m2: float, m3: float, k1: float, k2: float, k3: float) -> dict[str, float]:
    """A frame of three storeys: its natural frequencies, and how far each floor moves under a load on top."""
    stiffness = np.array([[k1 + k2, -k2, 0], [-k2, k2 + k3, -k3], [0, -k3, k3]])
    frequencies = linalg.eigh(stiffness, np.diag([m1, m2, m3]), eigvals_only=True) ** 0.5
    sways = np.linalg.solve(stiffness, [0, 0, 1])
    return {f"f{mode}": each for mode, each in enumerate(frequencies)} | {
        f"sway{floor}": each for floor, each in enumerate(sways)
    }


def shock_tube(**inputs: float) -> dict[str, np.ndarray]:
    from examples.ignition import tube_warming

    return {"warming": tube_warming(**inputs)[1::2]}


@dataclass(frozen=True)
class Problem:
    """A simulator, and what each experiment on it holds.

    Attributes:
        correlation: That of the errors at neighbouring places of a curve.
    """

    simulator: Callable[..., Mapping[str, Any]]
    inputs: Mapping[str, Any]
    held: Sequence[Mapping[str, float]] = ({},)
    correlation: float = 0.0


PROBLEMS = {
    "Shock tube": Problem(
        shock_tube, {"temperature": (1100, 1600), "pressure": (1, 10, "log"), "ratio": (0.4, 2)}
    ),
    "Epidemic": Problem(
        epidemic,
        {
            "contact": (0.25, 0.6),
            "recovery": (0.07, 0.2),
            "seeded": (1e-4, 1e-2, "log"),
            "reported": (0.3, 1),
        },
    ),
    "Frame": Problem(frame, dict.fromkeys(["m1", "m2", "m3", "k1", "k2", "k3"], (0.5, 2, "log"))),
    "Drug": Problem(
        drug,
        {"uptake": (0.6, 3, "log"), "clearance": (0.05, 0.5, "log"), "volume": (10, 50), "dose": (10, 50)},
        held=({"dose": 10}, {"dose": 50}),
        correlation=0.6,
    ),
}


class Case:
    """A truth that is uniform in the box, and what the experiments measured of it."""

    def __init__(self, name: str, seed: int) -> None:
        self.problem, self._rng = PROBLEMS[name], np.random.default_rng([3, seed])
        self.free = Space(
            {key: own for key, own in self.problem.inputs.items() if key not in self.problem.held[0]}
        )
        self.truth = self._rng.random(self.free.dim)
        self.measurements, self._whitenings, self._values = [], [], []
        for at, results in zip(self.problem.held, self._results(self.truth), strict=True):
            covariances = {output: self._covariance(values) for output, values in results.items()}
            observed = {
                output: self._rng.multivariate_normal(np.ravel(values), covariances[output]).reshape(
                    np.shape(values)
                )
                for output, values in results.items()
            }
            self.measurements.append(vt.Measurement(observed, covariances, at=at))
            self._values += map(np.ravel, observed.values())
            self._whitenings += [np.linalg.inv(np.linalg.cholesky(each)) for each in covariances.values()]

    def interval(self, found: Any) -> np.ndarray:
        """`2 x d`, the 90% intervals of a calibration, in the unit cube."""
        return self.free.cube.to_unit(found.summary()[["5%", "95%"]].to_numpy().T)

    def holds(self, interval: np.ndarray) -> np.ndarray:
        return (interval[0] <= self.truth) & (self.truth <= interval[1])

    @cached_property
    def true_interval(self) -> np.ndarray:
        """The same by importance sampling on the simulator itself, from an even mixture of proposals."""
        modes = self._modes()
        proposals = [self._proposal(start) for start in islice(cycle(modes), PROPOSALS)]
        unit = np.vstack([proposal.rvs(DRAWS) for proposal in proposals])
        unit = unit[(abs(unit - 0.5) < 0.5).all(axis=1)]
        log_likelihoods = [-np.sum(self._misses(each) ** 2) / 2 for each in unit]
        log_densities = special.logsumexp([proposal.logpdf(unit) for proposal in proposals], axis=0)
        weights = special.softmax(log_likelihoods - log_densities)
        return np.quantile(unit, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")

    def _modes(self) -> list[np.ndarray]:
        """There may be several: a lean mixture and a rich one can give much the same curve."""
        starts = [self.truth, *sobol_points(STARTS, self.free.dim, self._rng)]
        best, *others = sorted(map(self._fitted, starts), key=lambda fit: fit.cost)
        kept = [best]
        for fit in others:
            is_new = all(np.linalg.norm(each.jac @ (fit.x - each.x)) > 1 for each in kept)
            if is_new and fit.cost - best.cost < NEGLIGIBLE:
                kept.append(fit)
        return [fit.x for fit in kept]

    def _proposal(self, start: np.ndarray) -> Any:
        """About the fit to a disturbed measurement. Many such fits line a ridge, however it bends."""
        noise = DISTURBANCE * self._rng.normal(size=sum(map(len, self._values)))
        fit = self._fitted(start, noise)
        covariance = np.linalg.inv(fit.jac.T @ fit.jac + np.eye(self.free.dim) / REACH**2)
        return stats.multivariate_t(fit.x, covariance, df=4, seed=self._rng)

    def _fitted(self, start: np.ndarray, noise: np.ndarray | float = 0.0) -> optimize.OptimizeResult:
        def misses(shifted: np.ndarray) -> np.ndarray:
            return self._misses(shifted - 1) + noise

        # SciPy's steps are relative, so they would vanish at 0.
        fit = optimize.least_squares(misses, start + 1, bounds=(1, 2), diff_step=1e-4)
        fit.x -= 1
        return fit

    def _results(self, unit: np.ndarray) -> list[Mapping[str, Any]]:
        inputs = self.free.by_name(self.free.cube.from_unit(unit))
        return [self.problem.simulator(**inputs, **at) for at in self.problem.held]

    def _covariance(self, values: Any) -> np.ndarray:
        correlation = linalg.toeplitz(self.problem.correlation ** np.arange(np.size(values)))
        return (ACCURACY * np.max(abs(values))) ** 2 * correlation

    def _misses(self, unit: np.ndarray) -> np.ndarray:
        results = [np.ravel(values) for each in self._results(unit) for values in each.values()]
        triples = zip(self._whitenings, results, self._values, strict=True)
        return np.concatenate([whitening @ (own - observed) for whitening, own, observed in triples])
