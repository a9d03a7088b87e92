"""An emulator as an ONNX model, traced from its own predictions. docs/using.md gives the format."""

import json
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from vigf_torch import __version__
from vigf_torch.errors import InputError, needs_extra
from vigf_torch.kinds import Category
from vigf_torch.models.tensors import HOST, on_host
from vigf_torch.models.tracing import tracing
from vigf_torch.options import STD, check_size
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.support.arrays import like

INPUT, OPSET = "x", 18
# ONNX keeps a model in one message, which may not pass 2 GB.
MOST_BYTES = 2**31 - 2**26


def onnx_bytes(emulator: EmulatorCore) -> bytes:
    """Of an emulator on the CPU."""
    with needs_extra("onnx"):
        from onnx_ir.passes import common as passes
        from onnxscript import optimizer

    if emulator.modelling.kernel_object is not None:
        raise InputError("An emulator with your own kernel cannot be exported. Fit it with a named one.")
    names = [each for name in emulator.data.outputs for each in (name, name + STD)]
    for name in (name for name in names if [INPUT, *names].count(name) > 1):
        raise InputError(f"In ONNX, {name!r} would name two things. Give that output another name.")
    graph, example = _Graph(emulator).eval(), on_host(emulator.data.X[[0, -1, 0]])
    for name in emulator.data.outputs:  # Any folds are fitted now, in ordinary arithmetic.
        emulator[name].predict(example.numpy())
    with tracing(), torch.no_grad(), _quiet():
        graph(example)  # And all else that does not depend on the points is kept.
        program = torch.onnx.export(
            graph,
            (example,),
            input_names=[INPUT],
            output_names=names,
            dynamic_shapes=({0: "points"},),
            opset_version=OPSET,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
    assert program
    model = program.model
    check_size(
        "The ONNX model",
        sum(each.const_value.nbytes for each in model.graph.initializers.values() if each.const_value),
        MOST_BYTES,
        "Use fewer runs or outputs.",
    )
    # The exporter's own optimiser would take a sum with a tiny number for none.
    optimizer.fold_constants(model)
    optimizer.remove_unused_nodes(model)
    passes.ClearMetadataAndDocStringPass()(model)  # It would hold paths of this computer.
    model.producer_name, model.producer_version = "vigf-torch", __version__
    model.metadata_props.update(_metadata(emulator))
    return program.model_proto.SerializeToString()


class _Graph(torch.nn.Module):
    def __init__(self, emulator: EmulatorCore) -> None:
        super().__init__()
        self.emulator = emulator

    def forward(self, x: Any) -> tuple[Tensor, ...]:
        space, is_known, found = self.emulator.data.space, torch.ones_like(x[:, 0], dtype=torch.bool), []
        with _InFloat64():
            # A graph cannot raise an error, so a place that no category has gives NaN.
            for column in space.cube.categories:
                is_known = is_known & (
                    x[:, column] == x[:, column].round().clip(0, space.inputs[column].high)
                )
            x = torch.where(is_known[:, None], x, like(space.bounds[0], x))
            for name in self.emulator.data.outputs:
                answers: Any = self.emulator[name].predict(x)
                mask = is_known.reshape(-1, *[1] * (answers.mean.ndim - 1))
                found += [torch.where(mask, each, _exact(torch.nan)) for each in answers]
        return tuple(found)


def _metadata(emulator: EmulatorCore) -> dict[str, str]:
    inputs = [
        {"name": each.name, "unit": emulator.units.get(each.name), "scale": each.scale}
        | {"low": each.low, "high": each.high, "choices": each.choices or None}
        | {"by_place": type(each) is Category}
        for each in emulator.data.space.inputs
    ]
    outputs = [
        {"name": name, "unit": emulator.units.get(name), "shape": emulator.data.shape(name)}
        | _coordinates_and_bounds(emulator, name)
        for name in emulator.data.outputs
    ]
    return {"inputs": json.dumps(inputs), "outputs": json.dumps(outputs)}


def _coordinates_and_bounds(emulator: EmulatorCore, output: str) -> dict[str, Any]:
    """Those that it has."""
    found: dict[str, Any] = {}
    if axes := emulator.data.coordinates.get(output):
        found["coordinates"] = [
            {"name": axis.name, "unit": emulator.units.get(axis.name), "values": list(axis.values)}
            for axis in axes
        ]
    if bounds := emulator.modelling.bounds.get(output):
        found["bounds"] = bounds.record()
    return found


def _log1p(x: Tensor) -> Tensor:
    """The rounding of 1 + x is taken back out."""
    rounded = 1 + x
    return rounded.log() + (x - (rounded - 1)) / rounded


def _expm1(x: Tensor) -> Tensor:
    half = (x / 2).tanh()
    return 2 * half / (1 - half)


def _hypot(a: Tensor, b: Tensor) -> Tensor:
    size = (a.abs() + b.abs()).maximum(_exact(1e-300))
    return size * ((a / size).square() + (b / size).square()).sqrt()


def _exact(value: Any) -> Any:
    return torch.tensor(value, dtype=torch.float64, device=HOST) if isinstance(value, float) else value


# What ONNX lacks, or would compute with fewer digits.
_REWRITTEN: dict[str, Callable[..., Tensor]] = {
    "log1p": _log1p,
    "expm1": _expm1,
    "hypot": _hypot,
    "cdist": lambda a, b, **_: (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(dim=-1).sqrt(),
    "add": lambda a, b, alpha=None: a + (b if alpha is None else alpha * b),
    "addcmul_": lambda a, b, c, value: a + value * b * c,
    "__rdiv__": lambda a, b: b * a.reciprocal(),
}
_ARITHMETIC = re.compile(r"(__r)?(add|sub|mul|div|clip|clamp|clamp_min|clamp_max|gt|lt)_{0,2}")


class _InFloat64(TorchFunctionMode):
    """The exporter passes Python's floats through float32, and a kriging's weights would magnify that."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _ARITHMETIC.fullmatch(func.__name__) or func.__name__ in _REWRITTEN:
            args, kwargs = list(map(_exact, args)), {key: _exact(each) for key, each in kwargs.items()}
        return _REWRITTEN.get(func.__name__, func)(*args, **kwargs)


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
