"""The scales on which an output may be modelled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vigf_torch.support.arrays import library_of

# The shifted logarithms begin this share of the outputs' range beyond them.
SHIFT = 0.15
# A pivoted scale is straight over this share of the usual distance from its pivot.
STRAIGHT = 0.25
# Where a logarithm's leave-one-out error is this large, a prediction may be twice the largest output.
TRUSTED_ERROR = 0.5


@dataclass(frozen=True)
class Transform:
    """A rising map from an output y to the z that is modelled. This one leaves it as it is."""

    name: str | None = None

    def admits(self, y: np.ndarray) -> bool:
        return True

    def apply(self, y: np.ndarray) -> np.ndarray:
        return y

    def slope(self, y: np.ndarray) -> np.ndarray | float:
        return 1.0

    def limit(self, z: np.ndarray, error: float) -> float:
        """How far a model of the runs `z`, with this typical error, may be followed."""
        return np.inf

    def undo(self, z: np.ndarray, limit: float, steps: np.ndarray | float = 0.0) -> np.ndarray:
        """The output at z, which stops at the `limit`, or at some `steps` from there."""
        return z + steps


@dataclass(frozen=True)
class Logarithm(Transform):
    """z = log(y − origin), which draws in a long upper tail. With a `sign` of −1 it is the mirror image."""

    origin: float = 0.0
    sign: int = 1

    def admits(self, y: np.ndarray) -> bool:
        return bool((self.sign * (y - self.origin)).min() > 0)

    def apply(self, y: np.ndarray) -> np.ndarray:
        return self.sign * np.log(self.sign * (y - self.origin))

    def slope(self, y: np.ndarray) -> np.ndarray:
        return self.sign / (y - self.origin)

    def limit(self, z: np.ndarray, error: float) -> float:
        return _exponent_limit(self.sign * z, error)

    def undo(self, z: np.ndarray, limit: float, steps: np.ndarray | float = 0.0) -> np.ndarray:
        """Steps past the limit go on straight."""
        rise = (self.sign * z).clip(max=limit) + self.sign * steps
        grown = library_of(z).exp(rise.clip(max=limit)) * (1 + (rise - limit).clip(min=0))
        return self.origin + self.sign * grown


@dataclass(frozen=True)
class Pivoted(Transform):
    """z = asinh((y − pivot) / width): straight near the pivot, and a logarithm far from it on either side."""

    name: str | None = "pivoted"
    pivot: float = 0.0
    width: float = 1.0

    def apply(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - self.pivot) / self.width)

    def slope(self, y: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(self.width, y - self.pivot)

    def limit(self, z: np.ndarray, error: float) -> float:
        return _exponent_limit(abs(z), error)

    def undo(self, z: np.ndarray, limit: float, steps: np.ndarray | float = 0.0) -> np.ndarray:
        """Steps past the limit go on straight."""
        moved = z.clip(min=-limit, max=limit) + steps
        inside, exp = moved.clip(min=-limit, max=limit), library_of(z).exp
        sinh = (exp(inside) - exp(-inside)) / 2
        return self.pivot + self.width * (sinh + math.cosh(limit) * (moved - inside))


def _exponent_limit(exponents: np.ndarray, error: float) -> float:
    """The exponential magnifies errors, so it passes the runs only as far as the model is accurate."""
    headroom = min(np.log1p((TRUSTED_ERROR / (error + 1e-100)) ** 2), np.ptp(exponents) + 2)
    return min(float(exponents.max() + headroom), 700)


LINEAR, LOG = Transform(), Logarithm("log")


def pivoted_at(pivot: float, y: np.ndarray, shares: np.ndarray) -> Pivoted | None:
    """For outputs that each stand for a share of the inputs. There is none if most are at the pivot."""
    usual_distance = np.quantile(abs(y - pivot), 0.5, weights=shares, method="inverted_cdf")
    return Pivoted(pivot=pivot, width=float(STRAIGHT * usual_distance)) if usual_distance else None


def transform_name(record: Mapping[str, Any]) -> str | None:
    """That in a model's record. The oldest say only whether it was logged."""
    return record.get("transform", LOG.name if record.get("logged") else None)


def transforms_for(y: np.ndarray) -> dict[str | None, Transform]:
    """All of them by name, placed for these outputs. Some may not admit them."""
    shift = SHIFT * np.ptp(y)
    shifted = (
        Logarithm("shifted log", float(y.min() - shift)),
        Logarithm("mirrored log", float(y.max() + shift), -1),
    )
    return {each.name: each for each in (LINEAR, LOG, *shifted)}
