"""The distribution of the outputs, given that of the inputs. docs/method.md gives the method."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vigf_torch.checks.findings import DISTRIBUTION, findings_of, of_signs
from vigf_torch.coordinates import suffixes_of
from vigf_torch.distributions import Distribution, generator, sobol_points
from vigf_torch.errors import InputError, checked_level, is_number, one_of, warn, whole_number
from vigf_torch.layout import Layout
from vigf_torch.options import MAX_SAMPLED_VALUES, MAX_SAMPLES, check_count
from vigf_torch.outputs.core import EmulatorCore, checked_emulator, checked_output
from vigf_torch.support.numbering import table_columns
from vigf_torch.uses.sampled import Errors as Errors  # Stored pickles look for it here.
from vigf_torch.uses.sampled import Sample
from vigf_torch.uses.sampled import Sampled as Sampled  # So they do for this.
from vigf_torch.uses.sampling import BLOCKS
from vigf_torch.uses.source import Source
from vigf_torch.uses.statistics import Coverage, Limits, Statistics

SAMPLES, SAMPLES_OF_ARRAYS = 2**13, 2**11
LEAST_SAMPLES = 4 * BLOCKS
ROWS_ALIKE = (
    "The rows of the table of inputs are all alike, so they cannot show how those inputs vary. Give more "
    "rows or, to hold an input, one value."
)


class Estimate(NamedTuple):
    estimate: Any
    low: Any
    high: Any


def propagate(
    emulator: EmulatorCore,
    distributions: Any = None,
    *,
    outputs: str | Sequence[str] | None = None,
    size: int | None = None,
    seed: int | None = 0,
) -> "Spread":
    """Find how the outputs are distributed when the inputs are uncertain.

    It warns of whatever `check` finds, of crashes, and if much of the distribution lies outside the box.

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
        A `Spread`, with `samples`, `summary()`, `probability()` and `caveats`.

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
        parts = [np.tile((np.arange(size)[:, None] + 0.5) / size, space.dim)]
    else:
        parts = [sobol_points(len(each), space.dim, rng) for each in np.array_split(range(size), BLOCKS)]
    spread = Spread(emulator, of, Sample.even(of, parts), names, int(rng.integers(2**62)))
    for caveat in spread.caveats:
        warn(caveat)
    return spread


class Spread:
    """The outputs' distribution. Each interval allows for the emulator's doubt, for sampling and for crashes.

    Attributes:
        samples: Equally weighted draws, with a column for each input, and for each value of each output.
        caveats: A sentence for each reason to distrust the answer.
        outside_share: The share of the draws that lie outside the emulator's box.
        shapes: That of each output.
        layouts: The axes and the mask of each.
    """

    _latest: tuple[str, Statistics] | None = None

    def __init__(
        self, emulator: EmulatorCore, distribution: Distribution, sample: Sample, names: list[str], seed: int
    ) -> None:
        data, points = emulator.data, sample.points
        self._source: Source | None = Source(emulator, distribution, seed)
        self._sample, self._coverage = sample, self._source.coverage(sample)
        self._outputs = {name: self._source.sampled(name, sample) for name in names}
        self.units, self.outside_share = emulator.units, distribution.share_outside(points)
        self.shapes = {name: data.shape(name) for name in names}
        self.layouts = {name: data.layout(name) for name in names}
        self.caveats = tuple(
            map(str, [*findings_of(emulator, names, distribution), *of_signs(emulator, names)])
        )
        if crash_share := self._coverage.may_crash.mean():
            self.caveats += (emulator.crashes.caveat(crash_share, DISTRIBUTION),)

        if distribution.table and not any(map(np.ptp, distribution.table.values())):
            self.caveats += (ROWS_ALIKE,)

        columns = table_columns(self.shapes, data.space.names, suffixes_of(data.coordinates))
        frames = []
        for name, own in self._outputs.items():
            values = self.layouts[name].shaped(own.results(own.values))
            frames.append(pd.DataFrame(values.reshape(len(points), -1), columns=columns[name]))
        self.samples = pd.concat([pd.DataFrame(data.space.columns(points)), *frames], axis=1)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_sample" not in state:  # An old pickle has only its even samples.
            count = len(state["samples"])
            sample = Sample(
                np.empty((count, 0)), np.full(count, 1 / count), None, np.arange(count) * BLOCKS // count
            )
            layouts = {name: Layout.of(np.zeros(shape)) for name, shape in state["shapes"].items()}
            coverage = Coverage(np.zeros(count, bool), count, count)
            lacking = {"_source": None, "_sample": sample, "_coverage": coverage, "caveats": ()}
            state = lacking | {"layouts": layouts} | state
        vars(self).update(state)

    @cached_property
    def columns(self) -> dict[str, list[str]]:
        """For each output, the names of its columns in `samples`."""
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        names = iter(self.samples.columns[-sum(sizes.values()) :])
        return {output: list(islice(names, size)) for output, size in sizes.items()}

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, level: float = 0.9) -> pd.DataFrame:
        """The `estimate`, `low` and `high` of each output's mean, standard deviation and quantiles.

        Args:
            quantiles: Their probabilities, between 0 and 1. A far one gets samples of its own. An end of its
                interval is infinite if a table of samples, or a region of crashes, leaves it open.
            level: The probability that an interval holds the simulator's own value.
        """
        shares = [checked_level("quantiles", each) for each in np.ravel(quantiles).tolist()]
        labels = ["mean", "std", *(f"{100 * each:.12g}%" for each in shares)]
        tail = _tail_of(level)
        found = np.concatenate(
            [self._with_masked(name, self._summary(name, shares, tail)) for name in self.shapes]
        )
        columns = [column for names in self.columns.values() for column in names]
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

        tail, pairs = _tail_of(level), list(zip(least.flat, most.flat, strict=True))
        by_place = self._probabilities(output, pairs, tail)
        found = np.moveaxis(self._with_masked(output, by_place), -1, 0)
        found = found.reshape(3, *self.shapes[output], *least.shape)
        return Estimate(*(found.tolist() if found.ndim == 1 else found))

    def __repr__(self) -> str:
        return f"<Spread of {', '.join(self.shapes)}, from {len(self.samples):,} samples>"

    def _summary(self, output: str, shares: list[float], tail: float) -> np.ndarray:
        statistics = self._statistics(output)
        if self._source is None:
            return statistics.summary(shares, tail)
        return self._source.summary(output, statistics, shares, tail)

    def _probabilities(self, output: str, pairs: list[Limits], tail: float) -> np.ndarray:
        statistics = self._statistics(output)
        if self._source is None:
            return np.array([statistics.probabilities(place, pairs, tail) for place in statistics.places])
        return self._source.probabilities(output, statistics, pairs, tail)

    def _statistics(self, output: str) -> Statistics:
        """Only the latest are kept, since each holds the errors of all plausible simulators."""
        if self._latest is None or self._latest[0] != output:
            self._latest = output, Statistics(self._sample, self._outputs[output], self._coverage)
        return self._latest[1]

    def _with_masked(self, output: str, by_place: np.ndarray) -> np.ndarray:
        layout = self.layouts[output]
        with_masked = np.full((layout.mask.size, *by_place.shape[1:]), np.nan)
        with_masked[layout.kept] = by_place
        return with_masked


def _tail_of(level: float) -> float:
    return (1 - checked_level("level", level)) / 2


def _names(emulator: EmulatorCore, outputs: Any) -> list[str]:
    """One name, or any collection of them."""
    if outputs is None:
        return list(emulator.data.outputs)
    given = list(outputs) if np.iterable(outputs) and not isinstance(outputs, str) else [outputs]
    return list(dict.fromkeys(checked_output(emulator, name) for name in given or emulator.data.outputs))
