"""The distribution of the outputs, given that of the inputs. docs/method.md gives the method."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from vigf_torch.bounds import UNBOUNDED, Bounds
from vigf_torch.checks.findings import warn_of_findings
from vigf_torch.coordinates import suffixes_of
from vigf_torch.distributions import Distribution, generator, sobol_points
from vigf_torch.errors import InputError, checked_level, is_number, one_of, whole_number
from vigf_torch.layout import Layout
from vigf_torch.options import MAX_SAMPLED_VALUES, MAX_SAMPLES, check_count
from vigf_torch.outputs.core import EmulatorCore, checked_emulator, checked_output
from vigf_torch.support.numbering import table_columns
from vigf_torch.uses.draws import DRAWS, Reach, correlated_normals, drawn_loudness

SAMPLES, SAMPLES_OF_ARRAYS = 2**13, 2**11
# The samples come in independent blocks, whose scatter shows the error of sampling.
BLOCKS = 16
LEAST_SAMPLES = 4 * BLOCKS
# The drawn simulators are evaluated so many values at a time.
VALUES_AT_ONCE = 2**20

# Maps `… x samples` values to `statistics x …`.
Statistic = Callable[[np.ndarray], Any]


class Estimate(NamedTuple):
    estimate: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Errors:
    """An output's errors at the samples, which `np.asarray` draws. All outputs' would fill the memory."""

    emulator: EmulatorCore
    output: str
    points: np.ndarray
    seed: int

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        return correlated_normals(self.emulator[self.output].mixture, self.points, DRAWS, rng)


class Sampled(NamedTuple):
    """What is known of an output at the samples. The first four are `samples x places`, less any masked.

    Attributes:
        noise: The part of the `values` that is a random simulator's noise.
        below: How far one standard deviation of the emulator's doubt reaches down. So for `above`.
        errors: `draws x samples`, its errors in standard deviations.
        loudness: `draws x 1`, the factors by which the noise may be larger or smaller.
        bounds: The `values` may lie beyond them, but no sample and no draw does.
    """

    values: np.ndarray
    noise: np.ndarray
    below: np.ndarray
    above: np.ndarray
    errors: Errors | np.ndarray
    loudness: np.ndarray
    bounds: Bounds = UNBOUNDED

    def draws(self, place: int, errors: np.ndarray) -> Iterator[np.ndarray]:
        """The values that the drawn simulators have at a place, for a few of those at a time."""
        values, noise, below, above = (
            np.ascontiguousarray(table[:, place])
            for table in (self.values, self.noise, self.below, self.above)
        )
        at_once = VALUES_AT_ONCE // len(values)
        for start in range(0, DRAWS, at_once):
            rows = slice(start, start + at_once)
            reach = np.where(errors[rows] > 0, above, below)
            yield self.bounds.clip(values + errors[rows] * reach + (self.loudness[rows] - 1) * noise)


def propagate(
    emulator: EmulatorCore,
    distributions: Any = None,
    *,
    outputs: str | Sequence[str] | None = None,
    size: int | None = None,
    seed: int | None = 0,
) -> "Spread":
    """Find how the outputs are distributed when the inputs are uncertain.

    It warns of whatever `check` finds, and if much of the distribution lies outside the emulator's box.

    Args:
        emulator: An `Emulator`.
        distributions: By the inputs' names, a SciPy distribution, one value to hold, a dict of values with
            their probabilities, or a column of samples. Or a whole table of samples. The rows of samples
            stay together, so they may be correlated. An input that is left out has the distribution that the
            emulator has for it, or else is uniform on its own scale. False makes them all uniform.
        outputs: The names of the outputs. By default, all of them.
        size: The number of samples. By default it is all rows of a whole table, or else 8,192. With an array
            it is 2,048, or as many as the memory allows.
        seed: The same one gives the same result.

    Returns:
        A `Spread`, with `samples`, `summary()` and `probability()`.

    Example:
        >>> import numpy as np, scipy.stats, vigf_torch as vt
        >>> x = np.linspace(0, 3, 12)
        >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
        >>> spread = vt.propagate(emulator, {"angle": scipy.stats.norm(1, 0.2)})
        >>> round(spread.probability("lift", above=np.sin(1)).estimate, 2)
        0.5
    """
    emulator, rng = checked_emulator(emulator), generator(seed)
    names = _names(emulator, outputs)
    shapes = [emulator.data.shape(name) for name in names]
    values_of_a_sample = sum(map(math.prod, shapes))
    most = max(LEAST_SAMPLES, min(MAX_SAMPLES, MAX_SAMPLED_VALUES // values_of_a_sample))
    of = Distribution(space := emulator.data.space, distributions)
    is_whole = of.is_listed and size is None and of.rows <= most and not emulator.modelling.noisy
    if is_whole:
        size = max(of.rows, 1)
    elif size is None:
        size = min(most, SAMPLES_OF_ARRAYS if any(shapes) else SAMPLES)
    else:
        size = whole_number("size", size, LEAST_SAMPLES)
    check_count("samples", size, MAX_SAMPLES)
    advice = "Choose fewer outputs, or a smaller size."
    check_count("values in the samples", size * values_of_a_sample, MAX_SAMPLED_VALUES, advice)
    if is_whole:
        unit = np.tile((np.arange(size)[:, None] + 0.5) / size, space.dim)
    else:
        unit = np.vstack(
            [sobol_points(len(each), space.dim, rng) for each in np.array_split(range(size), BLOCKS)]
        )
    outside = of.share_outside(points := of.at(unit))
    warn_of_findings(emulator, names)
    return Spread(
        emulator,
        points,
        {name: _output(emulator, name, points, rng) for name in names},
        outside,
        not is_whole,
    )


class Spread:
    """The outputs' distribution. Each interval allows for the emulator's doubt, and for sampling.

    Attributes:
        samples: Equally weighted draws, with a column for each input, and for each value of each output.
        outside_share: The share of them that lie outside the emulator's box.
        shapes: That of each output.
        layouts: The axes and the mask of each.
    """

    _latest_errors: tuple[str, np.ndarray] | None = None

    def __init__(
        self,
        emulator: EmulatorCore,
        points: np.ndarray,
        outputs: dict[str, Sampled],
        outside: float,
        is_sampled: bool,
    ) -> None:
        self.units, self.outside_share, self._is_sampled = emulator.units, outside, is_sampled
        self.shapes, self._outputs = {name: emulator.data.shape(name) for name in outputs}, outputs
        self.layouts = {name: emulator.data.layout(name) for name in outputs}
        columns = table_columns(
            self.shapes, emulator.data.space.names, suffixes_of(emulator.data.coordinates)
        )
        frames = []
        for name, own in outputs.items():
            values = self.layouts[name].shaped(own.bounds.clip(own.values))
            frames.append(pd.DataFrame(values.reshape(len(points), -1), columns=columns[name]))
        self.samples = pd.concat([pd.DataFrame(emulator.data.space.columns(points)), *frames], axis=1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        layouts = {name: Layout.of(np.zeros(shape)) for name, shape in state["shapes"].items()}
        vars(self).update({"layouts": layouts} | state)  # An old pickle has none.

    @cached_property
    def columns(self) -> dict[str, list[str]]:
        """For each output, the names of its columns in `samples`."""
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        names = iter(self.samples.columns[-sum(sizes.values()) :])
        return {output: list(islice(names, size)) for output, size in sizes.items()}

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, level: float = 0.9) -> pd.DataFrame:
        """The `estimate`, `low` and `high` of each output's mean, standard deviation and quantiles.

        Args:
            quantiles: Their probabilities, between 0 and 1.
            level: The probability that an interval holds the simulator's own value.
        """
        shares = [checked_level("quantiles", each) for each in np.ravel(quantiles).tolist()]
        labels = ["mean", "std", *(f"{100 * each:g}%" for each in shares)]

        def statistics(values: np.ndarray) -> list[np.ndarray]:
            ordered = np.sort(values, axis=-1)  # That is several times as quick as NumPy's own quantiles.
            ranks = np.multiply(shares, values.shape[-1] - 1)
            lower, upper = (ordered[..., side(ranks).astype(int)] for side in (np.floor, np.ceil))
            quantiles = np.moveaxis(lower + (upper - lower) * (ranks % 1), -1, 0)
            return [values.mean(axis=-1), values.std(axis=-1), *quantiles]

        columns = [column for names in self.columns.values() for column in names]
        estimates = [self._estimates(name, statistics, level) for name in self.shapes]
        for name, own in zip(self.shapes, estimates, strict=True):
            is_a_value = np.not_equal(labels, "std")
            own[:, is_a_value] = self._outputs[name].bounds.clip(own[:, is_a_value])
        found = np.concatenate(estimates)
        rows = pd.MultiIndex.from_product([columns, labels], names=["output", "statistic"])
        return pd.DataFrame(found.reshape(-1, 3), rows, list(Estimate._fields))

    def probability(
        self, output: str, *, above: Any = None, below: Any = None, level: float = 0.9
    ) -> Estimate:
        """The probability that an output is above a limit, below one, or between two.

        Args:
            output: Its name.
            above: The lower limit, or a list of them for which to give a probability each.
            below: The upper limit, or a list of them.
            level: The probability that the interval holds the simulator's own value.

        Returns:
            `estimate`, `low` and `high`. For an array, each has its shape, and is for each place alone.
        """
        one_of("output", output, self.shapes)
        given = [each for limit in (above, below) if limit is not None for each in np.ravel(limit).tolist()]
        if not given or not all(map(is_number, given)):
            raise InputError(
                f"Expected a finite number for above, below or both, got {above!r} and {below!r}."
            )
        least, most = np.broadcast_arrays(
            -np.inf if above is None else above, np.inf if below is None else below
        )
        if (least >= most).any():
            raise InputError(f"No value is both above {above} and below {below}.")

        def shares(values: np.ndarray) -> list[np.ndarray]:
            return [
                ((a < values) & (values < b)).mean(axis=-1)
                for a, b in zip(least.flat, most.flat, strict=True)
            ]

        estimate, low, high = np.moveaxis(self._estimates(output, shares, level).clip(0, 1), -1, 0)
        # What no sample shows may yet happen.
        unseen = self._is_sampled * (1 - ((1 - level) / 2) ** (1 / len(self.samples)))
        found = np.reshape(
            [estimate, low.clip(max=1 - unseen), high.clip(unseen)], (3, *self.shapes[output], *least.shape)
        )
        return Estimate(*(found.tolist() if found.ndim == 1 else found))

    def __repr__(self) -> str:
        return f"<Spread of {', '.join(self.shapes)}, from {len(self.samples):,} samples>"

    def _estimates(self, output: str, statistic: Statistic, level: float) -> np.ndarray:
        """`places x statistics x 3`."""
        tail, own, found = (1 - checked_level("level", level)) / 2, self._outputs[output], []
        steps = stats.t.ppf((np.arange(DRAWS) + 0.5) / DRAWS, BLOCKS - 1)
        if self._latest_errors is None or self._latest_errors[0] != output:
            self._latest_errors = None  # So that two are never held at once.
            self._latest_errors = (output, np.asarray(own.errors))
        _, errors = self._latest_errors
        for place, values in enumerate(own.bounds.clip(own.values).T):
            estimate = np.array(statistic(values))
            draws = np.hstack([statistic(some) for some in own.draws(place, errors)])
            if self._is_sampled:
                blocks = [statistic(each) for each in np.array_split(values, BLOCKS)]
                draws += np.outer(stats.sem(blocks), steps)
            low, middle, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=-1)
            # Doubt widens every drawn distribution, though the simulator's need not be wider than the mean's.
            shift = estimate - middle
            found.append(np.column_stack([estimate, low + shift.clip(max=0), high + shift.clip(min=0)]))
        layout = self.layouts[output]
        with_masked = np.full((layout.mask.size, *found[0].shape), np.nan)
        with_masked[layout.kept] = found
        return with_masked


def _names(emulator: EmulatorCore, outputs: Any) -> list[str]:
    """One name, or any collection of them."""
    if outputs is None:
        return list(emulator.data.outputs)
    given = list(outputs) if np.iterable(outputs) and not isinstance(outputs, str) else [outputs]
    return list(dict.fromkeys(checked_output(emulator, name) for name in given or emulator.data.outputs))


def _output(emulator: EmulatorCore, name: str, points: np.ndarray, rng: np.random.Generator) -> Sampled:
    fitted = emulator[name]
    doubt = Reach.of(fitted, points)
    noise = np.zeros_like(doubt.mean)
    if fitted.is_noisy:
        scatter = doubt.of_noise(Reach.of(fitted, points, noise=True), fitted.widening())
        noise = scatter.at(rng.standard_normal((len(points), 1)))
    errors = Errors(emulator, name, points, seed=int(rng.integers(2**63)))
    loudness = drawn_loudness(len(fitted.runs), fitted.widening(), rng)
    return Sampled(doubt.mean + noise, noise, doubt.below, doubt.above, errors, loudness, fitted.bounds)
