"""Finds the numbers in a saved emulator that no fit can have given, although its checksums hold."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vigf_torch import coordinates
from vigf_torch.errors import InputError
from vigf_torch.space import Space

Rule = Callable[[np.ndarray], np.ndarray]


def _is_positive(numbers: np.ndarray) -> np.ndarray:
    return np.isfinite(numbers) & (numbers > 0)


def _is_size(numbers: np.ndarray) -> np.ndarray:
    return np.isfinite(numbers) & (numbers >= 0)


def _is_count(numbers: np.ndarray) -> np.ndarray:
    return _is_size(numbers) & (numbers == numbers.round())


def _is_share(numbers: np.ndarray) -> np.ndarray:
    """The margin is for rounding."""
    return (numbers >= 0) & (numbers <= 1 + 1e-9)


# What the numbers under each key must be, wherever it stands in the record of an output's fit.
RULES: dict[str, Rule] = {
    **dict.fromkeys(["widening", "inflation", "width", "length", "stretch"], _is_positive),
    **dict.fromkeys(["nugget", "doubts", "errors", "rmse"], _is_size),
    **dict.fromkeys(
        ["kernel", "lead", "component", "components", "derivatives", "labels", "wrong_gradients"], _is_count
    ),
    **dict.fromkeys(["weight", "weights", "share", "coupling"], _is_share),
    **dict.fromkeys(["theta", "sites", "logs", "pivot", "uncensored"], np.isfinite),
}


def check_numbers(state: Mapping[str, Any]) -> None:
    """Raises a plain `ValueError` that names the first, which the reader words as damage."""
    _require("version", state["version"], _is_positive)
    _require("levels", state["levels"], lambda levels: _is_count(levels) & (levels > 0))
    _check_runs(state)
    for record in state["fitted"].values():
        _check_fit(record)


def _check_runs(state: Mapping[str, Any]) -> None:
    try:
        space = Space.from_record(state)
    except InputError as error:
        raise ValueError(str(error).rstrip(".")) from None
    count = len(state["X"])
    shapes = {
        "X": (count, space.dim),
        "Y": (count, len(state["outputs"])),
        "level": (count,),
        "ids": (count,),
    }
    for name, shape in shapes.items():
        if state[name].shape != shape:
            raise ValueError(f"{name} has the shape {state[name].shape}, and not {shape}")
    _require("X", state["X"], np.isfinite)
    if len(failed := state.get("failed", ())) and failed.shape[1:] != (space.dim,):
        raise ValueError(f"the failed runs have the shape {failed.shape}")
    _require("a failed run", failed, np.isfinite)
    _require("ids", state["ids"], _is_count)
    _require("level", state["level"], lambda level: _is_count(level) & (level < state["levels"]))
    array_shapes = {name: values.shape[1:] for name, values in state["arrays"].items()}
    for misfit in coordinates.misfits(coordinates.from_record(state.get("coordinates")), array_shapes):
        raise ValueError(misfit.rstrip("."))
    # A NaN is where a run lacks an output, or a mask.
    for values in (state["Y"], *state["arrays"].values()):
        _require("an output", values, lambda values: ~np.isinf(values))
    for gradients in state["derivatives"].values():
        if gradients.shape != shapes["X"]:
            raise ValueError(f"some gradients have the shape {gradients.shape}, and not {shapes['X']}")
    for errors in state["errors"].values():
        _require("a standard deviation", errors, lambda errors: _is_size(errors) | np.isnan(errors))


def _check_fit(record: Any) -> None:
    if isinstance(record, list):
        for part in record:
            _check_fit(part)
    elif isinstance(record, dict):
        for key, value in record.items():
            is_chain = key == "lead" and isinstance(value, list)  # A lead that is none of the scales.
            if key == "held_out":
                for part in value:  # An array's differ in shape.
                    _require(key, part, np.isfinite)
            elif key in RULES and not is_chain:
                _require(key, value, RULES[key])
            else:
                _check_fit(value)
        if "weights" in record and (
            len(record["weights"]) != len(record["scales"]) or not any(record["weights"])
        ):
            raise ValueError(f"its scales cannot have the weights {record['weights']}")


def _require(what: str, values: Any, rule: Rule) -> None:
    numbers = np.atleast_1d(np.asarray(values, dtype=float))
    wrong = numbers[~rule(numbers)]
    if wrong.size:
        raise ValueError(f"{what} cannot be {wrong[0]:g}")
