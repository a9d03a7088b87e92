"""Records what torch computes from some points, as the steps of an ONNX graph. It needs the `onnx` extra.

Torch's own exporter traces with symbolic shapes, which takes minutes for a blend, and passes Python's floats
through float32, which a kriging's weights would magnify. This runs the prediction once, for real. Whatever
does not depend on the points becomes a constant, and a function that it does not know is an error.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor
from torch.overrides import TorchFunctionMode

_TYPES = {torch.float64: TensorProto.DOUBLE, torch.int64: TensorProto.INT64, torch.bool: TensorProto.BOOL}
_SAME_IN_ONNX = [
    "Add",
    "Sub",
    "Mul",
    "Div",
    "Pow",
    "Reciprocal",
    "MatMul",
    "Abs",
    "Neg",
    "Round",
    "And",
    "Or",
]
_ARITHMETIC = {name.lower(): name for name in (*_SAME_IN_ONNX, "Sqrt", "Exp", "Log", "Tanh")}
_ARITHMETIC |= {"maximum": "Max", "minimum": "Min", "invert": "Not"}
_COMPARISONS = {"eq": "Equal", "gt": "Greater", "lt": "Less"}
_REDUCTIONS = {"sum": "ReduceSum", "amin": "ReduceMin"}
_CONVERSIONS = {"to", "as_tensor", "detach", "clone", "contiguous"}
# What these give would choose a branch, and the graph would then be wrong for other points.
_VALUES = {"bool", "float", "int", "item", "tolist", "numpy"}


class Recorder(TorchFunctionMode):
    """The first axis of each tensor that depends on the `points` is theirs, and only its length may vary.

    Args:
        prefix: What the names of the steps begin with.
    """

    def __init__(self, name: str, points: Tensor, prefix: str) -> None:
        super().__init__()
        self.steps: list[NodeProto] = []
        self.constants: dict[tuple[Any, ...], TensorProto] = {}
        self._prefix = prefix
        self._known = {id(points): (name, points)}  # Each is held, so that its id stays its own.

    def give(self, name: str, result: Tensor) -> None:
        """Make a result an output of the graph."""
        self._step("Identity", self._name(result), output=name)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        full_name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        name = full_name.strip("_")
        if name.startswith("new_") or not self._depends([args, list(kwargs.values())]):
            return func(*args, **kwargs)
        if name in _VALUES:
            raise RuntimeError("A prediction that is being recorded has read a value of its points.")

        is_in_place = name == "setitem" or full_name == f"{name}_"
        if name in _COMPOSED:
            with self:
                result = _COMPOSED[name](*args, **kwargs)
        else:
            result = (getattr(Tensor, name) if is_in_place else func)(*args, **kwargs)
            if not isinstance(result, Tensor):  # A shape, or the like.
                return result
            self._known[id(result)] = self._record(name, result, args, kwargs), result
        if not is_in_place:
            return result
        self._known[id(args[0])] = self._name(result), args[0]
        return args[0].copy_(result)

    def _record(self, name: str, result: Tensor, args: Sequence[Any], options: dict[str, Any]) -> str:
        """Add the steps of one of torch's functions, and return the name of its result."""
        first, *others = args
        if name in _ARITHMETIC and not options:
            return self._step(_ARITHMETIC[name], *(self._name(each, result.dtype) for each in args))
        if name in _COMPARISONS:
            return self._step(_COMPARISONS[name], *(self._name(each, torch.float64) for each in args))
        if name in _CONVERSIONS:
            return self._name(first, result.dtype)
        if name == "where":
            return self._step(
                "Where", self._name(first), *(self._name(each, result.dtype) for each in others)
            )
        if name == "getitem":
            return self._indexed(first, *others)
        if name == "mT":
            order = [*range(first.ndim - 2), first.ndim - 1, first.ndim - 2]
            return self._step("Transpose", self._name(first), perm=order)
        if name == "reshape" and others[0] == -1:
            return self._step("Reshape", self._name(first), self._whole(others))
        if name == "expand_as":
            return self._step("Expand", self._name(first), self._step("Shape", self._name(others[0])))
        if name in (*_REDUCTIONS, "argmin", "cat", "unsqueeze", "squeeze"):
            return self._along(name, result, *args, **options)
        raise NotImplementedError(f"ONNX has no step here for torch's {name}.")

    def _along(self, name: str, result: Tensor, first: Any, dim: int, keepdim: bool = False) -> str:
        """The same for a function along one axis."""
        axis = dim % (result if name in ("cat", "unsqueeze") else first).ndim
        if name == "cat":
            return self._step("Concat", *(self._name(each, result.dtype) for each in first), axis=axis)
        if name == "argmin":
            return self._step("ArgMin", self._name(first), axis=axis, keepdims=keepdim)
        operands = self._name(first, result.dtype), self._whole([axis])
        if name in _REDUCTIONS:
            return self._step(_REDUCTIONS[name], *operands, keepdims=keepdim)
        return self._step(name.title(), *operands)

    def _indexed(self, tensor: Tensor, index: Any) -> str:
        """With None, `...`, and a slice, a number or a list of numbers for each axis."""
        parts = index if isinstance(index, tuple) else (index,)
        skipped = tensor.ndim - sum(part is not None and part is not ... for part in parts)
        name, axis, sizes = self._name(tensor), 0, list(tensor.shape)
        for part in parts:
            if part is ...:
                axis, sizes = axis + skipped, sizes[skipped:]
            elif part is None:
                name, axis = self._step("Unsqueeze", name, self._whole([axis])), axis + 1
            else:
                places = np.arange(sizes.pop(0))[part]
                if not (isinstance(part, slice) and part == slice(None)):
                    name = self._step("Gather", name, self._whole(places), axis=axis)
                axis += places.ndim
        return name

    def _depends(self, value: Any) -> bool:
        return any(map(self._depends, value)) if isinstance(value, list | tuple) else id(value) in self._known

    def _step(self, operator: str, *operands: str, output: str = "", **attributes: Any) -> str:
        """Each node has a name, since a runtime may name the nodes that it adds after those it has."""
        name = f"{self._prefix}step{len(self.steps)}"
        output = output or name
        self.steps.append(helper.make_node(operator, operands, [output], name=name, **attributes))
        return output

    def _name(self, value: Any, dtype: torch.dtype | None = None) -> str:
        """That of a result, or of a constant, as the given type."""
        if id(value) in self._known:
            name = self._known[id(value)][0]
            return name if dtype in (None, value.dtype) else self._step("Cast", name, to=_TYPES[dtype])
        array = torch.as_tensor(value, dtype=dtype, device="cpu").detach().numpy()
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if key not in self.constants:
            name = f"{self._prefix}constant{len(self.constants)}"
            self.constants[key] = numpy_helper.from_array(array, name)
        return self.constants[key].name

    def _whole(self, numbers: Any) -> str:
        return self._name(numbers, torch.int64)


def _number(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else x.maximum(_number(min))
    return x if max is None else x.minimum(_number(max))


def _log1p(x: Tensor) -> Tensor:
    """The rounding of 1 + x is taken back out."""
    rounded = 1 + x
    return rounded.log() + (x - (rounded - 1)) / rounded


def _expm1(x: Tensor) -> Tensor:
    half = (x / 2).tanh()
    return 2 * half / (1 - half)


def _hypot(a: Tensor, b: Tensor) -> Tensor:
    size = (a.abs() + b.abs()).clamp_min(1e-300)
    return size * ((a / size).square() + (b / size).square()).sqrt()


def _product(x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """Before version 1.20, ONNX Runtime has no ReduceProd in float64."""
    product = reduce(Tensor.mul, x.unbind(dim))
    return product.unsqueeze(dim) if keepdim else product


def _assigned(x: Tensor, index: Any, value: float) -> Tensor:
    """At the same places for every point."""
    is_set = torch.zeros(1, *x.shape[1:], dtype=torch.bool, device="cpu")
    is_set[index] = True
    return torch.where(is_set, value, x)


def _gathered(x: Tensor, dim: int, places: Tensor) -> Tensor:
    """The same columns for every point."""
    if x.ndim != 2 or dim != -1 or places.stride(0):
        raise NotImplementedError("ONNX has no step here for a gather whose places differ between points.")
    return x[:, places[0].tolist()]


# What ONNX lacks, or would compute with fewer digits, in terms of what it has.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "rsub": lambda a, b: -a + b,
    "rdiv": lambda a, b: b * a.reciprocal(),
    "ne": lambda a, b: ~(a == b),
    "all": lambda x, dim: (~x).to(torch.float64).sum(dim) == 0,
    "square": lambda x: x * x,
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "log1p": _log1p,
    "expm1": _expm1,
    "hypot": _hypot,
    "prod": _product,
    "norm": lambda x, dim, **_: x.square().sum(dim).sqrt(),
    "cdist": lambda a, b, **_: (a.unsqueeze(-2) - b.unsqueeze(-3)).norm(dim=-1),
    "addcmul": lambda a, b, c, value=1.0: a + value * b * c,
    "lerp": lambda a, b, share: a + share * (b - a),
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, most: _clamp(x, max=most),
    "ones_like": lambda x: _number(1.0).expand_as(x),
    "concatenate": lambda parts, dim: torch.cat(parts, dim),
    "stack": lambda parts, dim: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "unbind": lambda x, dim: [x[(slice(None),) * (dim % x.ndim) + (at,)] for at in range(x.shape[dim])],
    "gather": _gathered,
    "setitem": _assigned,
}
