"""The names that users may choose among, and the most that is taken. Checking them needs no torch."""

import sys
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

from vigf_torch.bounds import checked_bounds
from vigf_torch.errors import InputError, one_of, warn

KERNELS = ("auto", "paper", "matern32", "matern52", "rbf")
TRANSFORMS = ("auto", "log")
LEVEL_CRITERIA = ("vigf", "eigf", "mse", "integrated")
CRITERIA = (*LEVEL_CRITERIA, "esloo", "mice")

# Beyond these, a request is refused at once, before it fills the memory.
MEGABYTE = 2**20

STD = "_std"  # After an output's name, for its standard deviation.
MAX_INPUTS = 200
MAX_CHOICES = 200
MAX_OUTPUTS = 200
# The values of one array: in one run, and over all runs.
MAX_VALUES, MAX_VALUES_IN_ALL = 1_000_000, 50_000_000
# The solver is exact, and one matrix for this many runs takes 3.2 GB.
MAX_RUNS = 20_000
MAX_WORKERS = 2_000
# In a propagation, the samples and all of their outputs' values. In a calibration, the samples and the data.
MAX_SAMPLES, MAX_SAMPLED_VALUES = 2**17, 20_000_000
MAX_STORED_SAMPLES, MAX_THRESHOLDS = 2_000_000, 20
MAX_POSTERIOR_SAMPLES, MAX_OBSERVED, MAX_CORRELATED, MAX_EXPERIMENTS = 16_000, 2_000, 1_000, 100

MAX_STUDY_BYTES = MEGABYTE
MAX_TEMPLATE_BYTES = 100 * MEGABYTE
MAX_RESULTS_BYTES = 100 * MEGABYTE
MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_LINE_CHARACTERS = 1_000_000
MAX_ROWS_ABOVE_HEADER = 1_000


def check_count(what: str, count: float, most: int, advice: str = "") -> None:
    if count > most:
        raise InputError(f"Too many {what}: got {count:,.0f}, and the limit is {most:,}. {advice}".strip())


def check_size(what: str, size: int, most: int, advice: str = "") -> None:
    if size > most:
        raise InputError(f"{what} is too large: the limit is {most // MEGABYTE} MB. {advice}".strip())


class DefaultName(str):
    """An argument that was left out, so that a resumed campaign takes it from its file."""


class DefaultNumber(int):
    """As `DefaultName`."""


# Stands in a file for the user's own kernel, since code is never stored. Typing the word does not give it.
CUSTOM = DefaultName("custom")


class Modelling:
    """How outputs are modelled: the arguments `kernel`, `transform`, `noisy` and the like.

    Attributes:
        errors: For each output whose noise is known, the output that holds its standard deviation.
        bounds: Those of the outputs that were given some.
        gradients: For each output that has derivatives, the output that holds them.
    """

    def __init__(
        self,
        kernel: Any,
        transform: str | None,
        device: Any = None,
        noisy: Any = False,
        output_bounds: Any = None,
        gradients: Any = None,
    ) -> None:
        is_object = _is_kernel_object(kernel)
        self.kernel_name = CUSTOM if is_object or kernel is CUSTOM else str(one_of("kernel", kernel, KERNELS))
        self.kernel_object = kernel if is_object else None
        self.transform = None if transform is None else str(one_of("transform", transform, TRANSFORMS))
        self.device = "cpu" if device is None or device == "cpu" else _checked_device(device)
        self.errors, self.noisy = _checked_errors(noisy), bool(noisy)
        self.bounds = checked_bounds(output_bounds)
        self.gradients = _checked_gradients(gradients, self.errors)
        if self.gradients and self.kernel_name == CUSTOM:
            raise no_derivatives("gradients")

    @classmethod
    def from_record(cls, record: Mapping[str, Any], kernel: Any, device: Any) -> Self:
        """`kernel` is the user's own, where the record needs one."""
        name = record["kernel"]
        kernel = name if name != CUSTOM else CUSTOM if kernel is None else kernel
        others = record.get("noisy", False), record.get("output_bounds"), record.get("gradients")
        return cls(kernel, record["transform"], device, *others)

    def record(self) -> dict[str, Any]:
        return {
            "kernel": str(self.kernel_name),
            "transform": self.transform,
            "noisy": self.errors or self.noisy,
            "output_bounds": {name: bounds.record() for name, bounds in self.bounds.items()},
            "gradients": self.gradients,
        }

    def changed(self, **changes: Any) -> Self:
        own = self.record() | {"kernel": self.kernel_object or self.kernel_name, "device": self.device}
        return type(self)(**own | changes)

    def code(self) -> dict[str, Any]:
        """What a pickle holds beside the `record`. The kernel is on the CPU, so that any machine opens it."""
        kernel = None if self.kernel_object is None else deepcopy(self.kernel_object).cpu()
        return {"kernel": kernel, "device": self.device}

    @property
    def kernel(self) -> Any:
        if self.kernel_name == CUSTOM and self.kernel_object is None:
            raise not_stored("a kernel object", "kernel")
        return self.kernel_object if self.kernel_name == CUSTOM else self.kernel_name


def checked_units(units: Any, names: Sequence[str] | None = None) -> dict[str, str]:
    """Labels such as "m/s", for inputs, outputs or axes. Their `names` may not be known yet."""
    if not isinstance(units := {} if units is None else units, Mapping) or not all(
        isinstance(each, str) for pair in units.items() for each in pair
    ):
        raise InputError(f"units: expected names with text, as in {{'speed': 'm/s'}}, got {units!r}.")
    for name in units if names is not None else ():
        one_of("name in units:", name, names or ())
    return dict(units)


def check_kernel(kernel: Any, dim: int) -> None:
    """That a user's own GPyTorch kernel takes points of `dim` inputs. Anything else passes."""
    if not _is_kernel_object(kernel):
        return
    import torch

    points = torch.full((2, dim), 0.5, dtype=torch.float64, device="cpu")
    try:
        deepcopy(kernel).cpu().double()(points).to_dense()
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"kernel: it cannot take points of {dim} inputs, so pass one that can. It said: {error}"
        ) from None


def _is_kernel_object(kernel: Any) -> bool:
    return "gpytorch" in sys.modules and isinstance(kernel, sys.modules["gpytorch"].kernels.Kernel)


def not_stored(what: str, argument: str) -> InputError:
    return InputError(f"This was made with {what}, and code is never stored. Pass {argument}= again.")


def no_derivatives(argument: str) -> InputError:
    return InputError(
        f"{argument}: derivatives need one of the named kernels, since those of your own are not known. "
        "Leave out one or the other."
    )


def stored_device(device: Any) -> str | None:
    """The device that a pickle names, if it can be used here. Otherwise None, which stands for the CPU."""
    if device is None or device == "cpu":
        return device
    try:
        return _checked_device(device)
    except InputError:
        warn(f'This was pickled on the device "{device}", which cannot be used here. It opens on the CPU.')
        return None


def _checked_errors(noisy: Any) -> dict[str, str]:
    if not isinstance(noisy, Mapping) and getattr(noisy, "ndim", 0) == 0 and noisy in (False, True):
        return {}
    names = [*noisy, *noisy.values()] if isinstance(noisy, Mapping) else [None]
    if not all(isinstance(name, str) for name in names) or set(noisy) & set(noisy.values()):
        raise InputError(
            "noisy: expected True, False, or outputs with the other outputs that hold their standard "
            f"deviations, as in {{'flux': 'flux_error'}}, got {noisy!r}."
        )
    return dict(noisy)


def _checked_gradients(given: Any, errors: Mapping[str, str]) -> dict[str, str]:
    """None and False are none. `errors` is what `noisy` names."""
    if given is None or given is False:
        return {}
    names = [*given, *given.values()] if isinstance(given, Mapping) else [None]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(
            "gradients: expected outputs, each with another output that holds its derivatives, as in "
            f"{{'lift': 'dlift'}}, got {given!r}."
        )
    if both := ({*given, *given.values()} & set(errors.values())) | (set(given.values()) & set(errors)):
        raise InputError(
            f"gradients: {min(both)} is named in noisy too. The noise of derivatives is always fitted, and a "
            "standard deviation has none."
        )
    return dict(given)


def _checked_device(device: Any) -> str:
    import torch

    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(
            f'device: expected a name such as "cpu", "cuda" or "cuda:1", got {device!r}.'
        ) from None
    if found.type == "cuda" and (found.index or 0) >= (count := torch.cuda.device_count()):
        cause = f"finds {count} CUDA devices" if torch.version.cuda else "was built without CUDA"
        raise InputError(f'device: got "{found}", but torch {torch.__version__} {cause}. Use device="cpu".')
    try:
        torch.ones((), dtype=torch.float64, device=found).item()
    except Exception as error:  # Each backend fails in its own way.
        raise InputError(
            f'device: "{found}" cannot compute in float64: {str(error).splitlines()[0]}'
        ) from None
    return str(found)
