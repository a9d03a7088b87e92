"""The distribution of one input: as a user gives it, and as the plain data that a file holds.

A record has one of the keys `scipy`, `quantiles`, `probabilities`, `held` and `samples`. docs/storage.md
describes them. SciPy is imported only when it is needed, so that a result can be told without the wait.
"""

import base64
import json
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import numpy as np

from vigf_torch.errors import InputError
from vigf_torch.kinds import Category, Input, Integer, unevenness
from vigf_torch.options import MAX_INPUTS
from vigf_torch.support.arrays import as_floats
from vigf_torch.support.words import counted, rounded

# No quantile is asked for beyond this probability, at either end.
TAIL = 1e-12
# The box of a distribution leaves out this much at each end, which is a tenth of the rarest failure sought.
FAR = 1e-10
# On a heavy tail, it stops at this many times the distance from the median to the outermost percentile.
WIDEST = 8
DIGITS = 6
# A distribution that has no name in SciPy is stored as its quantiles at these normal scores.
SCORES = np.linspace(-7.04, 7.04, 2817)

Quantile = Callable[[np.ndarray], np.ndarray]
Record = dict[str, Any]


class Tabulated:
    """A distribution that is known by its quantiles at the `SCORES`, and is interpolated between them.

    One of whole numbers takes the nearest quantile instead, so that it has no values but its own.
    """

    def __init__(self, quantiles: np.ndarray) -> None:
        self.quantiles = quantiles

    def ppf(self, probability: Any) -> np.ndarray:
        from scipy.special import ndtri

        scores = ndtri(probability)
        if self._is_discrete:
            borders = (SCORES[:-1] + SCORES[1:]) / 2
            return self.quantiles[borders.searchsorted(scores)]
        return np.interp(scores, SCORES, self.quantiles)

    @property
    def _is_discrete(self) -> bool:
        """Every float from 2⁵² on is whole, so those say nothing."""
        return bool((self.quantiles % 1 == 0).all() and abs(self.quantiles).max() < 2**52)

    def __repr__(self) -> str:
        return f"<distribution with median {rounded(float(self.ppf(0.5)), 4)}>"


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def quantile_of(of: Input, given: Any) -> Quantile:
    """That of a distribution, or of a dict of values with their probabilities."""
    if isinstance(given, Mapping):
        values, probabilities = _weighted(of, given)
        edges = probabilities.cumsum() / probabilities.sum()
        return lambda probability: values[edges.searchsorted(probability)]
    if type(of) is Category:
        raise InputError(
            f"{of.name} is a category. Give a probability for each value, as in {{{of.choices[0]!r}: 0.7, "
            f"{of.choices[1]!r}: 0.3}}."
        )
    quantile = _checked_quantile(of.name, given)
    if _needs_a_table(given) and hasattr(given, "pdf"):
        quantile = _table_of(given)
    if type(of) is Integer:
        return lambda probability: np.round(quantile(probability))
    return quantile


def values_of(of: Input, given: Any) -> np.ndarray:
    """One value to hold, or a column of samples."""
    if hasattr(given, "rvs"):
        raise InputError(f"{of.name}: expected a distribution of one number. Give a joint one as samples.")
    values = of.encode(given)
    if values.shape == (2,) and type(of) is not Category:
        raise InputError(
            f"{of.name}: two numbers may be a range, or a mean and a deviation. Say which, as with "
            "scipy.stats.uniform(low, high - low)."
        )
    if values.ndim > 1 or not values.size:
        raise InputError(f"{of.name}: expected one value or a column of samples, got shape {values.shape}.")
    return values


def range_of(name: str, distribution: Any) -> tuple[Any, ...]:
    """The range that a distribution stands for: its far quantiles, on the scale that suits them."""
    from scipy.special import ndtr

    quantile = _checked_quantile(name, distribution)
    body = quantile(np.array([0.01, 0.5, 0.99]))
    ends = quantile(np.array([FAR, 1 - FAR]))
    if not (np.isfinite(body).all() and ends[0] < ends[1]):
        raise InputError(f"{name}: this distribution has no spread. Give a range, and hold the input in it.")
    steps = quantile(ndtr(np.linspace(-4, 4, 33)))
    is_whole = bool((steps == steps.round()).all() and np.ptp(steps) < 2**31)
    is_logged = not is_whole and ends[0] > 0 and unevenness(np.log(steps)) < unevenness(steps) / 2
    onto, back = (np.log, np.exp) if is_logged else (np.asarray, np.asarray)
    low, median, high = onto(body)
    if low < high:
        reach = WIDEST * max(median - low, high - median)
        ends = ends.clip(*back([median - reach, median + reach]))
    # Rounded, they are the same on every machine, and the ends of a bounded distribution are its own.
    size = min(np.ptp(ends), ends[0]) if is_logged else np.ptp(ends)
    decimals = DIGITS - int(np.log10(size))
    return (
        *(round(end, decimals) + 0.0 for end in ends.tolist()),
        "int" if is_whole else "log" if is_logged else "linear",
    )


def record_of(of: Input, given: Any) -> Record:
    """Anything that `propagate` takes for one input, as plain data."""
    if _is_table_of_values(given):
        family = getattr(given, "dist", given)
        values = family.xk + given.support()[0] - family.xk[0]
        given = dict(zip(values.tolist(), family.pk.tolist(), strict=True))
    if isinstance(given, Mapping):
        values, probabilities = _weighted(of, given)
        pairs = zip(values.tolist(), probabilities.tolist(), strict=True)
        return {"probabilities": [[of.plain(value), probability] for value, probability in pairs]}
    if is_distribution(given):
        quantile_of(of, given)
        return _named(given) or {"quantiles": _packed(_tabulated(of.name, given))}
    values = values_of(of, given)
    if not values.ndim:
        return {"held": of.plain(float(values))}
    if type(of) is Category:
        return {"samples": _packed(values), "labels": list(of.choices)}
    return {"samples": _packed(values)}


def from_record(record: Record) -> Any:
    """The distribution in the form that a user would give."""
    if "scipy" in record:
        return family_of(record["scipy"])(**record["parameters"])
    if "quantiles" in record:
        return Tabulated(_unpacked(record["quantiles"]))
    if "probabilities" in record:
        return dict(record["probabilities"])
    if "held" in record:
        return record["held"]
    values = _unpacked(record["samples"])
    return np.take(record["labels"], values.astype(int)) if "labels" in record else values


def family_of(name: Any) -> Any:
    """One of SciPy's distributions. A name from a file can reach nothing else."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    families = {key: each for key, each in vars(stats).items() if isinstance(each, kinds)}
    if name not in families:
        similar = get_close_matches(str(name).lower(), families, n=1)
        advice = f"Did you mean {similar[0]}?" if similar else "See the list in scipy.stats."
        raise InputError(f"SciPy has no distribution called {name!r}. {advice}")
    return families[name]


def parameters_of(family: Any) -> list[str]:
    """Their names, in the order in which it takes them. A discrete family has no scale."""
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    return [*shapes, "loc", "scale"] if hasattr(family, "pdf") else [*shapes, "loc"]


def in_words(record: Record) -> str:
    if "scipy" in record:
        parameters = ", ".join(f"{name}={value:.6g}" for name, value in record["parameters"].items())
        return f"{record['scipy']}({parameters})"
    if "probabilities" in record:
        total = sum(probability for _, probability in record["probabilities"])
        return ", ".join(f"{value} ({share / total:.3g})" for value, share in record["probabilities"])
    if "held" in record:
        return f"held at {record['held']}"
    if "samples" in record:
        return counted(len(_unpacked(record["samples"])), "sample")
    return "a table of quantiles"


def _checked_quantile(name: str, given: Any) -> Quantile:
    """The exact one, which gives what a file holds. It may be too slow for many points."""
    quantile = given.ppf if hasattr(given, "ppf") else given.icdf
    try:
        if _needs_a_table(given) and hasattr(given, "pmf"):  # SciPy's search in a heavy tail never ends.
            quantile = _table_of(given)
        median = quantile(np.array(0.5))
        is_valid = np.isfinite(median).all() and not np.ndim(median)
    except TypeError:
        is_valid = False
    if not is_valid:
        raise InputError(f"{name}: expected a distribution of one number, with valid parameters.")
    return quantile


def _needs_a_table(given: Any) -> bool:
    from vigf_torch.support.inversion import lacks_quantile_function

    return lacks_quantile_function(given)


def _table_of(given: Any) -> Quantile:
    """One that has a name is made anew from its record for each use, so its table is kept under that."""
    if record := _named(given):
        return _table_of_record(json.dumps(record))
    return _table_of_object(given)


@lru_cache(MAX_INPUTS)
def _table_of_record(text: str) -> Quantile:
    return _table_of_object(from_record(json.loads(text)))


def _table_of_object(given: Any) -> Quantile:
    from vigf_torch.support.inversion import inverted_cdf, summed_pmf

    return summed_pmf(given) if hasattr(given, "pmf") else inverted_cdf(given)


def _weighted(of: Input, weights: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    values, shares = of.encode(list(weights)), as_floats(of.name, list(weights.values()))
    if not (shares.ndim == 1 and (shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise InputError(f"{of.name}: expected a probability of 0 or more for each value, got {weights}.")
    return values, shares


def _is_table_of_values(given: Any) -> bool:
    """Whether it is an `rv_discrete(values=...)`, frozen or not."""
    return is_distribution(given) and hasattr(getattr(given, "dist", given), "xk")


def _named(given: Any) -> Record | None:
    """The record of one of SciPy's own frozen distributions."""
    from scipy import stats

    family: Any = getattr(given, "dist", None)
    name = getattr(family, "name", "")
    if family is None or type(family) is not type(vars(stats).get(name)):
        return None
    order = parameters_of(family)
    parameters = dict(zip(order, given.args, strict=False)) | given.kwds
    if any(np.ndim(value) or not np.isfinite(value) for value in parameters.values()):
        return None
    return {"scipy": name, "parameters": {key: float(parameters[key]) for key in order if key in parameters}}


def _tabulated(name: str, given: Any) -> np.ndarray:
    from scipy.special import ndtr

    if isinstance(given, Tabulated):
        return given.quantiles
    quantiles = as_floats(name, _checked_quantile(name, given)(ndtr(SCORES)))
    if not np.isfinite(quantiles).all():
        raise InputError(f"{name}: its far quantiles are not finite. Truncate it, or give samples of it.")
    return quantiles


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(float)
