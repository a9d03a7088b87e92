"""How likely a failure is, however rare. docs/method.md gives the method."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vigf_torch import aims
from vigf_torch.aims import Threshold, Thresholds
from vigf_torch.bounds import UNBOUNDED
from vigf_torch.checks.findings import DISTRIBUTION, beyond_bounds, findings_of
from vigf_torch.distributions import MUCH, Distribution, generator
from vigf_torch.errors import InputError, checked_level, warn
from vigf_torch.outputs.core import EmulatorCore, checked_emulator, checked_output, require_runs
from vigf_torch.outputs.output import Output
from vigf_torch.space import in_cube
from vigf_torch.support.numbering import table_columns
from vigf_torch.support.words import counted, some
from vigf_torch.uses.design_point import design_point
from vigf_torch.uses.failure import LEVEL, THOROUGH, Effort, Failure, assess, in_words
from vigf_torch.uses.limit_state import Model, System
from vigf_torch.uses.plateaus import past_plateaus
from vigf_torch.uses.propagation import Estimate

FAILING_SAMPLES = 2000
# What is not known gets a caveat of its own if it amounts to this share of the probability.
NOTABLE = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class Reliability:
    """How likely a failure is, and where it happens.

    Attributes:
        probability: `estimate`, `low` and `high`. The interval allows for all that is not known.
        precision: Half the width of that interval, over the estimate. It is infinite if no failure was found.
        design_point: The likeliest failing inputs by name, or None if no failure was found.
        samples: Equally weighted draws of the failing inputs, with the emulator's outputs there.
        thresholds: What counts as a failure.
        caveats: A sentence for each reason to distrust the answer.
        emulator_precision: The part of the `precision` that more runs can remove.
        lasting_caveats: Those of the `caveats` that no run can remove, as of crashes or of a short table.
    """

    probability: Estimate
    precision: float
    design_point: dict[str, Any] | None
    samples: pd.DataFrame
    thresholds: Thresholds
    caveats: tuple[str, ...]
    emulator_precision: float = math.inf
    lasting_caveats: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<{self}>"

    def __str__(self) -> str:
        answer = in_words(self.probability, found=self.design_point is not None)
        return f"The probability that {aims.in_words(self.thresholds)} is {answer}"


def reliability(
    emulator: EmulatorCore,
    threshold: Threshold | Sequence[Threshold] | None = None,
    distributions: Any = None,
    *,
    level: float = LEVEL,
    seed: int | None = 0,
) -> Reliability:
    """Find the probability of a failure, down to one in a billion, and the inputs at which it is likeliest.

    The probability is never 0, since no runs can show that. It warns if no failure is found, if no run has
    failed, and of whatever `check` finds. The noise of a random simulator counts, and what a campaign's
    `feasible` rules out does not.

    Args:
        emulator: An `Emulator`, or a campaign.
        threshold: A `Threshold`, or a list of them of which any is a failure. By default, the campaign's aim.
        distributions: Those of the inputs, as for `propagate`. By default, the emulator's own.
        level: The probability that the interval holds the simulator's own value.
        seed: The same one gives the same result.

    Returns:
        A `Reliability`, with `probability`, `design_point` and `samples`.

    Example:
        >>> import numpy as np, scipy.stats, vigf_torch as vt
        >>> x = np.linspace(0, 3, 12)
        >>> emulator = vt.fit({"load": x}, {"stress": x**2}, kernel="matern52")
        >>> loads = {"load": scipy.stats.norm(1, 0.2)}
        >>> found = vt.reliability(emulator, vt.Threshold("stress", above=4), loads)
        >>> f"{found.probability.estimate:.0e}", round(found.design_point["load"], 2)
        ('3e-07', 2.0)
    """
    found = reliability_of(checked_emulator(emulator), threshold, distributions, level=level, seed=seed)
    for caveat in found.caveats:
        warn(caveat)
    return found


def reliability_of(
    emulator: EmulatorCore,
    threshold: Any = None,
    distributions: Any = None,
    *,
    level: float = LEVEL,
    seed: int | None = 0,
    effort: Effort = THOROUGH,
) -> Reliability:
    """The same, without its warnings."""
    level, rng = checked_level("level", level), generator(seed)
    system = system_of(emulator, threshold, distributions)
    failure = assess(system, emulator.crashes, level, effort, rng)
    space, failing = emulator.data.space, failure.failing
    likeliest = None
    if len(failing.weights):
        likeliest = space.by_name(system.points(design_point(system, failing.scores)[None])[0])
    is_aimed = system.stated == emulator.aim and distributions is None
    # The models that answer are judged, but only the bounds that the user stated can be contradicted.
    answering = able_to_fail(emulator, system.stated, system.distribution)
    findings = findings_of(answering, list(system.models), system.distribution, with_holes=not is_aimed)
    findings = [finding for finding in findings if finding.kind != "bounds"]
    findings += beyond_bounds(emulator.data, emulator.modelling, list(system.models))
    lasting_caveats = tuple(_lasting_caveats(emulator, system, failure))
    return Reliability(
        probability=failure.probability,
        precision=failure.precision,
        design_point=likeliest,
        samples=_table(emulator, system, _equally_weighted(failure, rng)),
        thresholds=system.stated,
        caveats=(*_caveats(emulator, system, failure), *lasting_caveats, *map(str, findings)),
        emulator_precision=failure.emulator_precision,
        lasting_caveats=lasting_caveats,
    )


def system_of(emulator: EmulatorCore, threshold: Any, distributions: Any = None) -> System:
    """The thresholds that are given, or else the aim, as the emulator sees them."""
    thresholds = aims.checked_thresholds(threshold) or aims.thresholds_in(emulator.aim)
    if not thresholds:
        raise InputError(
            "threshold: the emulator is not aimed at one, so say what counts as a failure, as in "
            'Threshold("stress", above=250).'
        )
    names = [checked_output(emulator, name) for name in aims.outputs_of(thresholds)]
    aims.check_outputs(thresholds, emulator.data)
    distribution = Distribution(emulator.data.space, distributions)
    require_runs(emulator, names)
    outputs = able_to_fail(emulator, thresholds, distribution).fitted(names, Output.cross_validated)
    models = {output.name: Model(output.scales.within(UNBOUNDED), output.widening()) for output in outputs}
    return System(thresholds, models, emulator.data, distribution, emulator.feasible)


def able_to_fail(emulator: EmulatorCore, thresholds: Thresholds, distribution: Distribution) -> EmulatorCore:
    """No logarithm crosses its origin, however near the runs come. So one in the way calls for a refit."""
    aims.check_modelling(thresholds, emulator.modelling)
    emulator = past_plateaus(emulator, thresholds, distribution)
    for output in emulator.fitted(aims.outputs_of(thresholds)):
        limits = np.array(aims.limits_of(thresholds, output.name))
        if not all(part.transform.admits(limits) for part in output.scales.parts):
            return emulator.fitted_for(thresholds, emulator.modelling)
    return emulator


def _equally_weighted(failure: Failure, rng: np.random.Generator) -> np.ndarray:
    scores, weights = failure.failing
    if len(weights) <= FAILING_SAMPLES and len(set(weights)) <= 1:
        return scores
    return scores[rng.choice(len(weights), FAILING_SAMPLES, p=weights / weights.sum())]


def _table(emulator: EmulatorCore, system: System, scores: np.ndarray) -> pd.DataFrame:
    space = system.distribution.space
    table = pd.DataFrame(space.columns(system.points(scores)))
    for output, (column,) in table_columns(dict.fromkeys(system.models, ()), space.names).items():
        values = system.values(output, scores) if len(scores) else np.empty(0)
        table[column] = emulator.modelling.bounds.get(output, UNBOUNDED).clip(values)
    return table


def _caveats(emulator: EmulatorCore, system: System, failure: Failure) -> list[str]:
    question, (scores, weights) = aims.in_words(system.stated), failure.failing
    advice = "Make runs that are aimed at it, with aim=."
    if system.stated == emulator.aim:
        advice = "Make more runs."
    if not len(weights):
        none_found = (
            f"No inputs were found at which {question}, but the runs cannot rule that out. For all that they "
            f"show, the probability may be up to {failure.probability.high:.2g}. {advice}"
        )
        return [none_found]
    caveats = []
    if not system.has_a_failing_run and not system.luck_axes:
        caveats.append(f"There is no run in which {question}, so the answer rests on extrapolation. {advice}")
    if failure.tied_share > NOTABLE * failure.probability.estimate:
        caveats += [system.ties[output].caveat(limit) for output, limit in system.hovers]
    for output, noise in system.noises.items():
        is_unseen = noise.is_unseen(scores[:, system.luck_axes[output]])
        if (share := np.average(is_unseen, weights=weights)) > NOTABLE:
            caveats.append(
                f"{share:.0%} of the failures rest on a tail of the noise in {output} that no run has "
                "shown, so the answer is only as good as a guess at that tail. Make more runs."
            )
    space = emulator.data.space
    is_outside = ~in_cube(space.cube.to_unit(system.points(scores))[..., None])
    if (share := np.average(is_outside.any(axis=1), weights=weights)) > MUCH:
        names = np.compress(np.average(is_outside, 0, weights) > MUCH / space.dim, space.names).tolist()
        caveats.append(
            f"{share:.0%} of the failures lie outside the bounds of {some(names)}, where the emulator only "
            "guesses. Widen the box and make runs there."
        )
    if emulator.constrained and not emulator.feasible:
        caveats.append(
            "The runs were kept to a feasible region, whose test is not stored, so the probability also "
            "counts inputs outside it. Load the campaign with feasible= to leave those out."
        )
    return caveats


def _lasting_caveats(emulator: EmulatorCore, system: System, failure: Failure) -> Iterator[str]:
    estimate = failure.probability.estimate
    if failure.crash_share > NOTABLE * estimate:
        yield emulator.crashes.caveat(failure.crash_share, DISTRIBUTION)
    if failure.table_error > NOTABLE * estimate:
        yield (
            f"The table of inputs is itself a sample, and with {counted(system.distribution.rows, 'row')} "
            f"chance alone may hide a probability of {failure.table_error:.2g}. More runs cannot narrow "
            "that. Give more rows, or fit a distribution to them."
        )
