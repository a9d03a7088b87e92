"""The values that an output cannot go beyond."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from vigf_torch.errors import InputError, is_number, suggestion

# A result this near a bound, as a share of the results' range, rests on it.
ROUNDING = 1e-9


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    def clip(self, values: Any) -> Any:
        """Of an array or a tensor."""
        if math.isfinite(self.low):
            values = values.clip(min=self.low)
        if math.isfinite(self.high):
            values = values.clip(max=self.high)
        return values

    def sides(self, values: np.ndarray) -> np.ndarray:
        """For each value, -1 if it has reached the low bound, 1 if it has reached the high one, or else 0."""
        slack = ROUNDING * np.ptp(self.clip(values))
        return (values >= self.high - slack).astype(int) - (values <= self.low + slack)

    def record(self) -> list[float | None]:
        return [end if math.isfinite(end) else None for end in self]

    def __str__(self) -> str:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"from {self.low:g} to {self.high:g}"
        if math.isfinite(self.low):
            return f"at least {self.low:g}"
        return f"at most {self.high:g}" if math.isfinite(self.high) else "unbounded"


UNBOUNDED = Bounds()


def checked_bounds(given: Any) -> dict[str, Bounds]:
    """The argument `output_bounds`, by the outputs' names. None and False are no bounds."""
    if given is None or given is False:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(
            f"output_bounds: expected outputs with their bounds, as in {{'mass': (0, None)}}, got {given!r}."
        )
    return {name: _checked_pair(name, pair) for name, pair in given.items()}


def misfits(bounds: Mapping[str, Bounds], outputs: Collection[str]) -> Iterator[str]:
    """A sentence for each of them that belongs to no output."""
    for name in bounds:
        if name not in outputs:
            yield f"output_bounds: there is no output {name!r}. {suggestion(name, outputs)}"


def _checked_pair(name: str, given: Any) -> Bounds:
    pair = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(pair, list | tuple) and len(pair) == 2:
        ends = [endless if end is None else end for end, endless in zip(pair, UNBOUNDED, strict=True)]
        if all(is_number(end) or end in UNBOUNDED for end in ends) and ends[0] < ends[1]:
            return Bounds(*map(float, ends))
    raise InputError(
        f"output_bounds: expected (low, high) for {name}, with low below high and None for a side that has "
        f"no bound, got {given!r}."
    )
