"""The inputs that fit a measurement: their posterior, and the region that is plausible."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from vigf_torch import aims, legacy
from vigf_torch.checks.findings import findings_of
from vigf_torch.distributions import Distribution, generator
from vigf_torch.errors import InputError, checked_level, one_of, warn, whole_number
from vigf_torch.kinds import Category
from vigf_torch.measurements import Measurement, by_output
from vigf_torch.options import MAX_POSTERIOR_SAMPLES, check_count
from vigf_torch.outputs.core import EmulatorCore, checked_emulator, checked_output, require_runs
from vigf_torch.outputs.output import Output
from vigf_torch.support.words import rounded, some
from vigf_torch.uses.likelihood import CUTOFF, Likelihood
from vigf_torch.uses.limit_state import Model
from vigf_torch.uses.posterior import BLURRING, STRAYS, Posterior, doubt_ratio
from vigf_torch.uses.tempering import Population

SAMPLES = 4000
# The samplers run apart. They agree if none puts a share of its walkers below any value that differs from the
# others' by this much.
POPULATIONS, AGREEMENT = 4, 0.2
# With fewer plausible points among the uniform ones, their share is judged from the posterior.
FEW = 30
# Repeats that would scatter so widely less often than this contradict their error.
CHANCE = 1e-3
# So many of the samples show a campaign where the plausible region is.
LANDMARKS = 512


class Plausible:
    """Whether inputs could have given the measurement. Give it one point or columns, by name or in rows.

    Attributes:
        landmarks: By name, some inputs in or about the region, from which a campaign finds it however small.
    """

    takes_columns = True

    def __init__(
        self,
        emulator: EmulatorCore,
        measurements: Sequence[Measurement],
        held: Mapping[int, float],
        landmarks: Mapping[str, np.ndarray] | None,
    ) -> None:
        self.emulator, self.measurements, self.landmarks = emulator, tuple(measurements), landmarks
        self._held = dict(held)

    def __call__(self, X: Any = None, /, **inputs: Any) -> Any:
        return self.implausibility(X, **inputs) <= CUTOFF

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.measurements, self.emulator.data, _models(self.emulator, self.measurements))

    def points(self, X: Any) -> np.ndarray:
        """What is given by name need not have the inputs that were held."""
        space = self.emulator.data.space
        held = {space.names[column]: space.inputs[column].plain(own) for column, own in self._held.items()}
        if isinstance(X, Mapping):
            X = held | dict(X)
        elif isinstance(X, pd.DataFrame) and set(X.columns) & set(space.names):
            X = X.assign(**{name: value for name, value in held.items() if name not in X})
        points = space.points(X)
        points[:, list(self._held)] = list(self._held.values())
        return points

    def implausibility(self, X: Any = None, /, **inputs: Any) -> Any:
        points = self.points(inputs if X is None else X)
        found = self.likelihood.implausibility(points)
        if X is None:
            is_single = not any(map(np.ndim, inputs.values()))
        else:
            is_single = np.ndim(X) < 2 and len(found) == 1
        return float(found[0]) if is_single else found

    def __getstate__(self) -> dict[str, Any]:
        return {
            "emulator": self.emulator,
            "measurements": self.measurements,
            "held": self._held,
            "landmarks": self.landmarks,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_measurement" in state:
            emulator, observed, error = legacy.measured(state["_measurement"])
            Plausible.__init__(self, emulator, [Measurement(observed, error)], state["_held"], None)
        else:
            Plausible.__init__(self, **state)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """What some measurements say of the inputs.

    Attributes:
        samples: Equally weighted draws from the posterior. There is a column for each input, unless the
            experiments held it at several values.
        plausible: A test of whether inputs come within three standard deviations of the measurement. It
            serves as a campaign's `feasible`. Inputs that were held keep their held values in it.
        plausible_share: The share of the prior that passes that test. At 0, nothing can match.
        converged: Whether independent samplers agreed. If not, the samples cannot be trusted.
        free: The names of the inputs that were not held.
        emulator: The one that was used.
        caveats: A sentence for each reason to distrust the answer.
        lasting_caveats: Those of them that no run can remove, as of crashes.
    """

    samples: pd.DataFrame
    plausible: Plausible
    plausible_share: float
    converged: bool
    free: tuple[str, ...]
    emulator: EmulatorCore
    caveats: tuple[str, ...] = ()
    lasting_caveats: tuple[str, ...] = ()

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        return self.plausible.measurements

    @cached_property
    def doubt_ratio(self) -> float:
        """The emulator's doubt over the measurement's error, at the posterior, for the worst output.

        Many values average out their errors, but not the emulator's. So the doubt of all of them adds up.
        """
        return doubt_ratio(self.plausible.likelihood.doubts(self.plausible.points(self.samples)))

    @property
    def advice(self) -> str:
        """What to do if the emulator's doubt blurs the answer. It is empty if it does not."""
        if self.doubt_ratio <= BLURRING:
            return ""
        size = f"is {rounded(self.doubt_ratio)} times the measurement's error"
        if any(each.is_exact for each in self.measurements):
            size = "is all that blurs a measurement without error"
        is_aimed = self.measurements == self.emulator.aim
        return (
            f"The emulator's doubt {size}, so more runs would sharpen the answer. "
            f"{'Raise the budget.' if is_aimed else 'Aim them at it, with aim=Measurement(...).'}"
        )

    def implausibility(self, X: Any = None, /, **inputs: Any) -> Any:
        """By how many standard deviations inputs miss the measurement, with the emulator's doubt counted.

        It takes what `plausible` takes, and that is true up to 3.
        """
        return self.plausible.implausibility(X, **inputs)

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
    observed: Any = None,
    error: Any = None,
    distributions: Any = None,
    *,
    size: int = SAMPLES,
    seed: int | None = 0,
) -> Calibration:
    """Find the inputs that could have given a measurement, with the emulator's own doubt counted.

    It warns if nothing can match, if the sampler has not converged, if more runs would sharpen the answer,
    and of whatever `check` finds.

    Args:
        emulator: An `Emulator`, or a campaign.
        observed: A `Measurement`, or a list of experiments. By default it is the campaign's aim, and then
            what its `feasible` rules out is left out. Or the measured values alone, by the outputs' names.
        error: For those values, as for `Measurement`.
        distributions: What is known of the inputs beforehand, as for `propagate`. A value holds an input.
        size: The number of samples. More of them explore a hard posterior better.
        seed: The same one gives the same result.

    Returns:
        A `Calibration`, with `samples`, `summary()`, `doubt_ratio`, `implausibility()`, `plausible`,
            `plausible_share` and `converged`.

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
    emulator = checked_emulator(emulator)
    measurements = _measurements(emulator, observed, error)
    found = calibration_of(emulator, measurements, distributions, size=size, seed=seed)
    for message in filter(None, [*found.caveats, found.advice]):
        warn(message)
    return found


def calibration_of(
    emulator: EmulatorCore,
    measurements: Sequence[Measurement],
    distributions: Any = None,
    *,
    size: int = SAMPLES,
    seed: int | None = 0,
) -> Calibration:
    """The same, without those warnings."""
    space, rng = emulator.data.space, generator(seed)
    check_count("samples", size := whole_number("size", size, 400), MAX_POSTERIOR_SAMPLES)
    is_aimed = tuple(measurements) == emulator.aim
    models = _models(emulator, measurements)
    feasible = emulator.feasible if is_aimed else None
    posterior = Posterior(measurements, emulator.data, models, distributions, feasible)
    prior, likelihood = posterior.prior, posterior.likelihood

    count = max(math.ceil(size / POPULATIONS), 4 * len(prior.axes))
    starts = posterior.starts(POPULATIONS, count, rng)
    uniform = posterior.points(np.vstack(starts))
    prior.share_outside(posterior.in_experiments(uniform))
    populations = posterior.sample(starts, rng)
    walkers = np.vstack([each.walkers for each in populations])
    samples = posterior.points(walkers)

    in_prior, in_posterior = likelihood.implausibility(uniform), likelihood.implausibility(samples)
    divergence = _divergence(space.names, samples, populations)
    shuffled = rng.permutation(samples)
    landmarks = space.columns(rng.permutation(posterior.in_experiments(shuffled[:LANDMARKS]))[:LANDMARKS])
    # Aimed runs leave most of the box unseen on purpose, so they are judged where the posterior lies.
    region = Distribution(space, landmarks) if is_aimed else None
    findings = findings_of(emulator, likelihood.outputs, region, with_holes=not is_aimed)
    crash_share = emulator.crashes.are_possible(posterior.in_experiments(samples)).mean()
    lasting_caveats = (emulator.crashes.caveat(crash_share, "the posterior"),) if crash_share > STRAYS else ()
    caveats = [
        _mismatch(min(in_prior.min(), in_posterior.min())),
        divergence,
        _another_answer(prior, posterior.rivals(np.vstack(starts), walkers)),
        _scatter(likelihood),
        *lasting_caveats,
        *(finding.message for finding in findings),
    ]
    table = pd.DataFrame(space.columns(shuffled[:size]))
    return Calibration(
        samples=table.drop(columns=[space.names[column] for column in posterior.per_experiment]),
        plausible=Plausible(emulator, measurements, prior.held, landmarks),
        plausible_share=_plausible_share(in_prior, in_posterior, populations),
        converged=not divergence,
        free=tuple(name for column, name in enumerate(space.names) if column not in prior.held),
        emulator=emulator,
        caveats=tuple(filter(None, caveats)),
        lasting_caveats=lasting_caveats,
    )


def _measurements(emulator: EmulatorCore, observed: Any, error: Any) -> tuple[Measurement, ...]:
    """From any of the forms that `calibrate` takes."""
    parts = observed if isinstance(observed, list | tuple) else [observed]
    if any(isinstance(part, Measurement) for part in parts):
        if error is not None:
            raise InputError(
                "error: a Measurement has its own. Leave it out, and give any distributions by that name."
            )
        return aims.measurements_in(aims.checked_aim(observed, "observed"))
    if observed is None and error is None and (aim := aims.measurements_in(emulator.aim)):
        return aim
    if observed is None or error is None:
        raise InputError(
            "calibrate: expected a Measurement, or both observed and error, since the emulator is not aimed "
            "at a measurement."
        )
    outputs = emulator.data.outputs
    only = outputs[0] if len(outputs) == 1 else None
    return (Measurement(by_output("observed", observed, only), error),)


def _models(emulator: EmulatorCore, measurements: Sequence[Measurement]) -> dict[str, Model]:
    known = [*emulator.data.outputs, *emulator.awaited]
    names = [
        checked_output(emulator, one_of("output in observed:", name, known))
        for name in aims.outputs_of(tuple(measurements))
    ]
    require_runs(emulator, names)
    aims.check_outputs(tuple(measurements), emulator.data)
    outputs = emulator.fitted(names, Output.cross_validated)
    return {output.name: Model(output.scales, output.widening()) for output in outputs}


def _plausible_share(in_prior: np.ndarray, in_posterior: np.ndarray, found: list[Population]) -> float:
    """From the implausibility of both kinds of sample."""
    if (in_prior <= CUTOFF).sum() >= FEW or in_posterior.min() > CUTOFF:
        return float(np.mean(in_prior <= CUTOFF))
    # The posterior over the likelihood is the prior again, and reaches a region that is too small to hit.
    weights = np.concatenate([each.log_evidence - each.logs for each in found])
    return float(np.exp(special.logsumexp(weights[in_posterior <= CUTOFF])) / len(weights))


def _mismatch(least_implausibility: float) -> str:
    if least_implausibility <= CUTOFF:
        return ""
    return (
        f"Nothing in the box matches the measurement: the best inputs miss it by {least_implausibility:.3g} "
        "standard deviations, so the samples mean little. Check the units and the errors, state a "
        "discrepancy, or widen the box."
    )


def _another_answer(prior: Distribution, rivals: np.ndarray) -> str:
    if not len(rivals):
        return ""
    pairs = enumerate(zip(prior.space.inputs, rivals[0], strict=True))
    values = [f"{of.name} = {of.shown(value)}" for column, (of, value) in pairs if column not in prior.held]
    return (
        f"There may be another answer near {some(values)}, which the samples leave out. The emulator "
        "nearly fits the measurement there, but is too unsure to tell. Make runs there, as a campaign with "
        "this aim does."
    )


def _scatter(likelihood: Likelihood) -> str:
    """The warning for repeats that contradict their own error, if any do."""
    for experiment in likelihood.experiments:
        own = experiment.observations
        freedom = int((own.repeats - 1).sum())
        if freedom and stats.chi2.sf(own.scatter, freedom) < CHANCE:
            return (
                f"The repeats of {experiment.measurement} scatter {rounded((own.scatter / freedom) ** 0.5)} "
                "times as widely as their error says, so the answer is too sure. The error is that of one "
                "repeat, and not of their mean."
            )
    return ""


def _divergence(names: Sequence[str], samples: np.ndarray, found: list[Population]) -> str:
    """The warning for samplers that have not converged. It is empty if they have."""
    columns = zip(names, samples.T.reshape(len(names), len(found), -1), strict=True)
    unsettled = [name for name, own in columns if _differ(own)]
    if not unsettled and all(each.sharpness == 1 for each in found):
        return ""
    return (
        f"The sampler has not converged{f' in {some(unsettled)}' if unsettled else ''}, so the samples "
        "cannot be trusted. Raise size, hold some inputs, or check that the errors are not too small."
    )


def _differ(populations: np.ndarray) -> bool:
    """Whether one row of values is distributed otherwise than the rest."""
    others = (np.delete(populations, row, axis=0).ravel() for row in range(len(populations)))
    gaps = (stats.ks_2samp(*pair, method="asymp").statistic for pair in zip(populations, others, strict=True))
    return bool(max(gaps) > AGREEMENT)
