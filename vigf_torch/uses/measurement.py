"""How well an emulator's predictions fit a measurement. docs/method.md gives the method."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import LowRankMultivariateNormal

from vigf_torch.data import ROUNDING
from vigf_torch.errors import InputError, one_of, quietly
from vigf_torch.models.tensors import ALL, on_host
from vigf_torch.options import MAX_OBSERVED, check_count
from vigf_torch.outcomes import in_words
from vigf_torch.outputs.core import EmulatorCore, checked_output, require_runs
from vigf_torch.support.arrays import as_floats

# The emulator's errors go together in so many patterns, and this share of their variance is in none.
PATTERNS, APART = 20, 0.05
# An array's errors keep to those patterns only roughly. So where its doubt is within a factor of the
# measurement's error, the evidence counts by this share. Both were set on synthetic truths.
FACTOR, TRUST = 10.0, 0.35
BLOCK_VALUES = 2**17


class Measurement:
    """The measured values of some outputs, and their independent, normal errors."""

    def __init__(self, emulator: EmulatorCore, observed: Any, error: Any) -> None:
        observed, error = _by_name(emulator, "observed", observed), _by_name(emulator, "error", error)
        for name in observed.keys() ^ error.keys():
            raise InputError(f"{name}: expected both an observed value and its error, got only one.")
        require_runs(emulator, list(observed))
        self.emulator, self._places, values, errors = emulator, {}, [], []
        for name, value in observed.items():
            shape = emulator.data.shape(name)
            for what, own, allowed in (("observed", value, [shape]), ("error", error[name], [shape, ()])):
                if own.shape not in allowed:
                    raise InputError(
                        f"{what}: expected {name} as {in_words(shape)}, got {in_words(own.shape)}."
                    )
            places = self._places[name] = np.flatnonzero(~np.isnan(value))
            values.append(value.flat[places])
            errors.append(np.broadcast_to(error[name], shape).flat[places])
            if not (len(places) and np.isfinite(values[-1]).all()):
                raise InputError(f"observed: expected a finite value of {name}.")
            if not (np.isfinite(errors[-1]) & (errors[-1] > 0)).all():
                raise InputError(f"error: expected a standard deviation above 0 for {name}.")
            # An error that is lost in the rounding of the outputs would only overflow the likelihood.
            size = max(abs(emulator[name].runs.results(name)).max(), abs(values[-1]).max())
            errors[-1] = errors[-1].clip(min=ROUNDING * size)
        self.outputs = tuple(observed)
        self._values, self._errors = np.concatenate(values), np.concatenate(errors)
        check_count("observed values", len(self._values), MAX_OBSERVED, "Put NaN in place of some.")
        self._parts = np.split(np.arange(len(self._values)), np.cumsum(list(map(len, values)))[:-1])
        self._has_array = any(len(part) > 1 for part in self._parts)
        self._patterns = self._find_patterns()

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        found = []
        for miss, std in self._at(points):
            found.append(self._normal(std, ALL).log_prob(miss))
            if self._has_array:
                found[-1] = TRUST * found[-1] - (1 - TRUST) * self._squares(miss, FACTOR * std, ALL) / 2
        return np.concatenate(found)

    def implausibility(self, points: np.ndarray) -> np.ndarray:
        """The largest miss of any output, in standard deviations. An array's is that of the same chance."""
        found = []
        for miss, std in self._at(points):
            each = []
            for part in self._parts:
                squares = self._squares(miss, std, part).numpy()
                chance = stats.chi2.logsf(squares, len(part)) - np.log(2)
                each.append(np.minimum(-special.ndtri_exp(chance), abs(squares) ** 0.5))
            found.append(np.max(each, axis=0))
        return np.concatenate(found)

    def _at(self, points: np.ndarray) -> Iterator[torch.Tensor]:
        """For blocks of points, the misses and the emulator's doubt, both over the measurement's error."""
        for block in np.array_split(points, 1 + len(points) * len(self._values) // BLOCK_VALUES):
            with quietly():
                found = [
                    self.emulator[name].predict(block, True, places) for name, places in self._places.items()
                ]
            mean, std = np.concatenate(found, axis=-1)
            yield on_host(np.array([self._values - mean, std]) / self._errors)

    def _squares(self, miss: torch.Tensor, std: torch.Tensor, part: Any) -> torch.Tensor:
        """The squared Mahalanobis distances."""
        normal = self._normal(std, part)
        return 2 * (normal.log_prob(normal.mean) - normal.log_prob(miss[:, part]))

    def _normal(self, std: torch.Tensor, part: Any) -> LowRankMultivariateNormal:
        std, patterns = std[:, part], self._patterns[part]
        own = 1 + std**2 * (1 - patterns.square().sum(dim=-1))
        return LowRankMultivariateNormal(0 * std, std[..., None] * patterns, own, validate_args=False)

    def _find_patterns(self) -> torch.Tensor:
        """`values x patterns`, whose products are the correlations of the errors at held-out runs."""
        ids, misses = self.emulator.data.top.ids, []
        for name, places in self._places.items():
            fitted = self.emulator[name]
            misses.append(np.zeros((len(ids), len(places))))
            misses[-1][np.isin(ids, fitted.runs.ids)] = fitted.misses()[:, places]
        table = np.hstack(misses) / self._errors
        for axis in (0, 1, 0):  # So that the worst runs do not decide alone.
            table /= np.linalg.norm(table, axis=axis, keepdims=True).clip(1e-300)
        _, sizes, patterns = np.linalg.svd(table, full_matrices=False)
        # In an array, a new point has more of the minor patterns than the runs have shown.
        found = patterns[:PATTERNS].T * sizes[:PATTERNS] ** (0.5 if self._has_array else 1)
        if self._has_array:
            found /= np.linalg.norm(found, axis=1, keepdims=True).clip(1e-300)
        return on_host((1 - APART) ** 0.5 * found)


def _by_name(emulator: EmulatorCore, what: str, given: Any) -> dict[str, np.ndarray]:
    is_named = isinstance(given, Mapping) or isinstance(next(iter(getattr(given, "keys", list)()), None), str)
    if not is_named and len(emulator.data.outputs) == 1:
        given = {emulator.data.outputs[0]: given}
    elif not (is_named and len(given)):
        raise InputError(
            f"{what}: expected outputs with values, as in {{{emulator.data.outputs[0]!r}: 0.4}}."
        )
    for name in given.keys():  # noqa: SIM118 (A Series would iterate over its values.)
        checked_output(
            emulator, one_of(f"output in {what}:", name, [*emulator.data.outputs, *emulator.awaited])
        )
    return {name: as_floats(name, values) for name, values in given.items()}
