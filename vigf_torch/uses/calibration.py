"""The inputs that fit a measurement: their posterior, and the region that is plausible."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from vigf_torch.checks.findings import warn_of_findings
from vigf_torch.distributions import Distribution, generator, sobol_points
from vigf_torch.errors import InputError, checked_level, warn, whole_number
from vigf_torch.kinds import Category
from vigf_torch.options import MAX_POSTERIOR_SAMPLES, check_count
from vigf_torch.outputs.core import EmulatorCore, checked_emulator
from vigf_torch.support.words import some
from vigf_torch.uses.measurement import Measurement
from vigf_torch.uses.tempering import Population, tempered

# A point is plausible if it misses no output by more standard deviations than this.
CUTOFF = 3.0
# The samplers run apart, each from so many uniform points for each of its walkers.
POPULATIONS, STARTS = 4, 8
# They agree if none puts a share of its walkers below any value that differs from the others' by this much.
AGREEMENT = 0.2
# With fewer plausible points among the uniform ones, their share is judged from the posterior.
FEW = 30


class Plausible:
    """Whether inputs could have given the measurement. Give it one point or columns, by name or in rows."""

    takes_columns = True

    def __init__(self, measurement: Measurement, held: Mapping[int, float]) -> None:
        self._measurement, self._held = measurement, dict(held)

    def __call__(self, X: Any = None, /, **inputs: Any) -> Any:
        space = self._measurement.emulator.data.space
        held = {
            space.names[column]: space.inputs[column].plain(value) for column, value in self._held.items()
        }
        points = space.points(held | inputs if X is None else X)
        points[:, list(self._held)] = list(self._held.values())
        found = self._measurement.implausibility(points) <= CUTOFF
        is_single = (
            not any(map(np.ndim, inputs.values())) if X is None else np.ndim(X) < 2 and len(found) == 1
        )
        return bool(found[0]) if is_single else found


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """What a measurement says of the inputs.

    Attributes:
        samples: Equally weighted draws from the posterior, with a column for each input.
        plausible: A test of whether inputs come within three standard deviations of the measurement. It
            serves as a campaign's `feasible`. Inputs that were held keep their held values in it.
        plausible_share: The share of the prior that passes that test. At 0, nothing can match.
        converged: Whether independent samplers agreed. If not, the samples cannot be trusted.
        free: The names of the inputs that were not held.
        emulator: The one that was used.
    """

    samples: pd.DataFrame
    plausible: Plausible
    plausible_share: float
    converged: bool
    free: tuple[str, ...]
    emulator: EmulatorCore

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """The mean, standard deviation and quantiles of each input that was not held.

        A category has a row for each value, whose mean is its probability. Where there are two answers, these
        figures may lie between them: see `plots.calibration`.
        """
        shares, rows = (
            [checked_level("quantiles", each) for each in np.ravel(quantiles).tolist()],
            dict[str, Any](),
        )
        for of in (each for each in self.emulator.data.space.inputs if each.name in self.free):
            values = self.samples[of.name]
            if type(of) is Category:
                rows |= {f"{of.name} = {each}": {"mean": (values == each).mean()} for each in of.choices}
            else:
                rows[of.name] = {"mean": values.mean(), "std": values.std()}
                rows[of.name] |= {f"{100 * each:g}%": values.quantile(each) for each in shares}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="input"))

    def __repr__(self) -> str:
        doubts = ", not converged" * (not self.converged) + ", with no match" * (not self.plausible_share)
        return f"<Calibration of {', '.join(self.free)}: {100 * self.plausible_share:.2g}% plausible{doubts}>"


def calibrate(
    emulator: EmulatorCore,
    observed: Any,
    error: Any,
    distributions: Any = None,
    *,
    size: int = 4000,
    seed: int | None = 0,
) -> Calibration:
    """Find the inputs that could have given a measurement, with the emulator's own doubt counted.

    It warns of whatever `check` finds, if nothing can match, and if the sampler has not converged.

    Args:
        emulator: An `Emulator`.
        observed: The measured values, by the outputs' names. In an array, NaN marks what was not measured.
        error: The standard deviation of each, by name. For an array it may be one number. Include how far
            the simulator itself may be from reality.
        distributions: What is known of the inputs beforehand, as for `propagate`. A value holds an input.
        size: The number of samples. More of them explore a hard posterior better.
        seed: The same one gives the same result.

    Returns:
        A `Calibration`, with `samples`, `summary()`, `plausible`, `plausible_share` and `converged`.

    Example:
        >>> import numpy as np, vigf_torch as vt
        >>> x = np.linspace(0, 1.5, 12)
        >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
        >>> found = vt.calibrate(emulator, observed={"lift": 0.48}, error={"lift": 0.01})
        >>> found.summary().round(2)
               mean   std    5%  50%   95%
        input
        angle   0.5  0.01  0.48  0.5  0.52
    """
    emulator, rng = checked_emulator(emulator), generator(seed)
    prior = Distribution(space := emulator.data.space, distributions)
    if not prior.axes:
        raise InputError("distributions: every input is held, so there is nothing to calibrate.")
    check_count("samples", size := whole_number("size", size, 400), MAX_POSTERIOR_SAMPLES)
    measurement = Measurement(emulator, observed, error)
    count = max(math.ceil(size / POPULATIONS), 4 * len(prior.axes))

    def points(unit: np.ndarray) -> np.ndarray:
        whole = np.full((len(unit), space.dim), 0.5)
        whole[:, prior.axes] = unit
        return prior.at(whole)

    starts = [sobol_points(STARTS * count, len(prior.axes), rng) for _ in range(POPULATIONS)]
    prior.share_outside(uniform := points(np.vstack(starts)))
    warn_of_findings(emulator, measurement.outputs)
    found = [
        tempered(lambda unit: measurement.log_likelihood(points(unit)), each, count, rng) for each in starts
    ]
    samples = points(np.vstack([each.walkers for each in found]))
    return Calibration(
        pd.DataFrame(space.columns(rng.permutation(samples)[:size])),
        Plausible(measurement, prior.held),
        _plausible_share(measurement.implausibility(uniform), measurement.implausibility(samples), found),
        _converged(space.names, samples, found),
        tuple(name for column, name in enumerate(space.names) if column not in prior.held),
        emulator,
    )


def _plausible_share(in_prior: np.ndarray, in_posterior: np.ndarray, found: list[Population]) -> float:
    """From the implausibility of both kinds of sample. A share of 0 is warned of."""
    if (best := min(in_prior.min(), in_posterior.min())) > CUTOFF:
        warn(
            f"Nothing in the box matches the measurement: the best inputs miss it by {best:.3g} standard "
            "deviations, so the samples mean little. Check the units and the errors, or widen the box."
        )
    if (in_prior <= CUTOFF).sum() >= FEW or in_posterior.min() > CUTOFF:
        return float(np.mean(in_prior <= CUTOFF))
    # The posterior over the likelihood is the prior again, and reaches a region that is too small to hit.
    weights = np.concatenate([each.log_evidence - each.power * each.logs for each in found])
    return float(np.exp(special.logsumexp(weights[in_posterior <= CUTOFF])) / len(weights))


def _converged(names: Sequence[str], samples: np.ndarray, found: list[Population]) -> bool:
    """If not, it warns."""
    columns = zip(names, samples.T.reshape(len(names), len(found), -1), strict=True)
    unsettled = [name for name, own in columns if _differ(own)]
    if not (converged := not unsettled and all(each.power == 1 for each in found)):
        warn(
            f"The sampler has not converged{f' in {some(unsettled)}' if unsettled else ''}, so the samples "
            "cannot be trusted. Raise size, hold some inputs, or check that the errors are not too small."
        )
    return converged


def _differ(populations: np.ndarray) -> bool:
    """Whether one row of values is distributed otherwise than the rest."""
    others = (np.delete(populations, row, axis=0).ravel() for row in range(len(populations)))
    gaps = (stats.ks_2samp(*pair, method="asymp").statistic for pair in zip(populations, others, strict=True))
    return bool(max(gaps) > AGREEMENT)
