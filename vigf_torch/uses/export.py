"""An emulator as an ONNX model, recorded from its own predictions. docs/using.md gives the format."""

import json
from typing import Any

import torch
from torch import Tensor

from vigf_torch import __version__
from vigf_torch.errors import InputError, needs_extra
from vigf_torch.kinds import Category
from vigf_torch.models.tensors import on_host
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
        from onnx import TensorProto, helper

        from vigf_torch.uses.recording import Recorder

    if emulator.modelling.kernel_object is not None:
        raise InputError("An emulator with your own kernel cannot be exported. Fit it with a named one.")
    names = [each for name in emulator.data.outputs for each in (name, name + STD)]
    for name in (name for name in names if [INPUT, *names].count(name) > 1):
        raise InputError(f"In ONNX, {name!r} would name two things. Give that output another name.")
    example = on_host(emulator.data.X[[0, -1, 0]])
    for name in emulator.data.outputs:  # Any folds are fitted now, in ordinary arithmetic.
        emulator[name].predict(example.numpy())
    # No name of a step can then be that of an output.
    prefix = "_" * (1 + max(len(name) - len(name.lstrip("_")) for name in names))
    with tracing(), torch.no_grad(), Recorder(INPUT, example, prefix) as recorder:
        results = _predictions(emulator, example)
    for name, result in zip(names, results, strict=True):
        recorder.give(name, result)

    constants = list(recorder.constants.values())
    size = sum(len(each.raw_data) for each in constants)
    check_size("The ONNX model", size, MOST_BYTES, "Use fewer runs or outputs.")
    taken, *given = (
        helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["points", *tensor.shape[1:]])
        for name, tensor in zip([INPUT, *names], [example, *results], strict=True)
    )
    model = helper.make_model_gen_version(
        helper.make_graph(recorder.steps, "emulator", [taken], given, constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="vigf-torch",
        producer_version=__version__,
    )
    helper.set_model_props(model, _metadata(emulator))
    return model.SerializeToString()


def _predictions(emulator: EmulatorCore, x: Any) -> list[Tensor]:
    """Each output's mean and std. A graph cannot raise an error, so an unknown category gives NaN."""
    space, found = emulator.data.space, []
    is_known = torch.ones_like(x[:, 0]) > 0
    for column in space.cube.categories:
        is_known = is_known & (x[:, column] == x[:, column].round().clip(0, space.inputs[column].high))
    x = torch.where(is_known[:, None], x, like(space.bounds[0], x))
    for name in emulator.data.outputs:
        answers: Any = emulator[name].predict(x)
        mask = is_known.reshape(-1, *[1] * (answers.mean.ndim - 1))
        found += [torch.where(mask, each, torch.nan) for each in answers]
    return found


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
