"""A stand-in for a GPU: a second torch device, "sim", that computes on the CPU.

Like CUDA, it refuses to mix its tensors with CPU tensors, so code that forgets a `device=` fails here too.
It says nothing of speed. Its first use changes torch for the whole process: use it in a subprocess.
It leans on torch's private API (tried with 2.13), and `torch.Generator(device=device)` is not supported.

    with second_device() as device:
        model = SingleTaskGP(X.to(device), Y.to(device))
"""

import contextlib
import functools

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

NAME = "sim"
aten = torch.ops.aten
MAY_MIX = {  # CUDA lets these take CPU operands too.
    aten.copy_.default,
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
}
# Their sums run in any order on CUDA, so that a seed would not repeat a design.
NOT_REPEATABLE = {aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_}


@functools.cache
def registered():
    """Not on import: beside a second accelerator, autograd fails on CUDA (pytorch#161129)."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    return torch.device(NAME, 0)


class OnDevice(torch.Tensor):
    """A CPU tensor that reports the simulated device as its home."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=registered()
        )
        tensor.inner = inner
        return tensor

    def __repr__(self):
        return f"OnDevice({self.inner})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def unwrap(value):
    return value.inner if isinstance(value, OnDevice) else value


def follow_resize(wrapper):
    """Give a wrapper the shape that an in-place operation gave its inner tensor."""
    inner = wrapper.inner
    if (wrapper.shape, wrapper.stride()) == (inner.shape, inner.stride()):
        return
    before = torch._C._meta_in_tls_dispatch_include()
    with no_dispatch():
        torch._C._set_meta_in_tls_dispatch_include(True)
        try:
            wrapper.as_strided_(inner.shape, inner.stride(), inner.storage_offset())
        finally:
            torch._C._set_meta_in_tls_dispatch_include(before)


def run(op, args, kwargs):
    operands = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    on_device = any(isinstance(x, OnDevice) for x in operands)
    if on_device and op not in MAY_MIX and any(x.ndim and not isinstance(x, OnDevice) for x in operands):
        raise RuntimeError(f"{op} got tensors on both {NAME} and cpu")
    if on_device and op.overloadpacket in NOT_REPEATABLE:
        raise RuntimeError(f"{op} is not deterministic on CUDA")
    if kwargs.get("device") is not None:
        on_device = kwargs["device"].type == NAME
        kwargs = {**kwargs, "device": torch.device("cpu")}
    operand_of = {id(unwrap(x)): x for x in operands}

    def wrap(result):
        if not isinstance(result, torch.Tensor):
            return result
        if op._schema.is_mutable and id(result) in operand_of:
            operand = operand_of[id(result)]
            if isinstance(operand, OnDevice):
                follow_resize(operand)
            return operand
        return OnDevice(result) if on_device else result

    results = op(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
    if on_device and op is aten.linalg_cholesky_ex.default:  # CUDA may report no failure for a NaN.
        results[1].masked_fill_(unwrap(args[0]).isnan().any(-1).any(-1), 0)
    return tree_map(wrap, results)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


class HostTransfers(TorchDispatchMode):
    """Records the size of everything that leaves a device, real or simulated, or that the host waits for.

    It also counts the `copies` to a device, which block too, the `operations` on any device, and the numbers
    in the `largest` tensor that they make.
    """

    WAITS = (aten._local_scalar_dense.default, aten.equal.default, aten.nonzero.default)
    # With a mask, the size of the result must be known first.
    INDEXING = (aten.index.Tensor,)

    def __init__(self):
        super().__init__()
        self.sizes, self.copies, self.operations, self.largest = [], 0, 0, 0

    @property
    def waits(self):
        return len(self.sizes) + self.copies

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.operations += 1
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        tensors = [x for x in tree_leaves(args) if isinstance(x, torch.Tensor)]
        if isinstance(result, torch.Tensor) and result.device.type != "cpu":
            # A kernel takes a single number as an argument, with no copy.
            is_copy = op in (aten._to_copy.default, aten.copy_.default)
            self.copies += any(x.device.type == "cpu" and (x.ndim or is_copy) for x in tensors)
        if any(x.device.type != "cpu" for x in tensors):
            if op in self.WAITS or (op in self.INDEXING and any(x.dtype == torch.bool for x in tensors[1:])):
                self.sizes.append(1)
            elif isinstance(result, torch.Tensor) and result.device.type == "cpu":
                self.sizes.append(result.numel())
        return result


class Constructors(torch.overrides.TorchFunctionMode):
    """Tensors made from Python data bypass dispatch: build them on the CPU, then move them."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        from_data = function in (torch.tensor, torch.as_tensor)
        if from_data and torch.device(kwargs.get("device") or "cpu").type == NAME:
            if isinstance(args[0], OnDevice):
                return args[0].to(dtype=kwargs.get("dtype"))
            return function(*args, **{**kwargs, "device": "cpu"}).to(registered())
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(registered())
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], OnDevice):
            args = (args[0], as_index(args[1]), *args[2:])
        return function(*args, **kwargs)


def as_index(index):
    if isinstance(index, tuple):
        return tuple(map(as_index, index))
    return torch.tensor(index, dtype=None if index else torch.long) if isinstance(index, list) else index


@contextlib.contextmanager
def second_device():
    device = registered()
    with Operations(), Constructors(), torch.autograd.set_multithreading_enabled(False):
        yield device
