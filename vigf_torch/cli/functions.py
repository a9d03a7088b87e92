"""The Python functions that a study names as "module:name"."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from vigf_torch.campaign.runs import Run
from vigf_torch.errors import InputError, suggestion
from vigf_torch.outcomes import describe
from vigf_torch.running import identity
from vigf_torch.running.readout import check_standing
from vigf_torch.running.task import Result, Standalone, result_of, seeded


@dataclass
class Function(Standalone):
    """Goes to a worker by its name, and is imported there from the study's folder."""

    reference: str
    home: Path
    outputs: Sequence[str] | None
    former: Sequence[Sequence[str]] = ()  # The lists of outputs that it may still return.

    def __call__(self, run: Run) -> Result:
        value = seeded(load(self.reference, self.home), run)(**run.inputs)
        return result_of(
            value, lambda value: value if self.outputs is None else _named(value, self.outputs, self.former)
        )

    def reading(self) -> str:
        return repr(self.outputs)

    def digests(self) -> dict[str, str]:
        module = self.reference.rpartition(":")[0].removesuffix(".py")
        files = {path.name: identity.of_path(path) for path in [self.home / f"{module}.py"] if path.is_file()}
        return {"the command": identity.of_text(self.reference), **files}


def checked(
    key: str, reference: str, home: Path, inputs: Sequence[str], has_seed: bool = False
) -> Callable[..., Any]:
    """The function under a study's `key`, if it loads and takes the inputs as keywords."""
    try:
        function = load(reference, home)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    try:
        signature = inspect.signature(function)
        signature.bind(**dict.fromkeys([*inputs, *["seed"] * (has_seed and "seed" in signature.parameters)]))
    except TypeError as error:
        raise InputError(
            f"{key}: {reference} must take the keywords {', '.join(inputs)}, but: {error}."
        ) from None
    except ValueError:
        pass  # A compiled function may have no signature.
    return function


@cache
def load(reference: str, home: Path) -> Callable[..., Any]:
    module_name, _, name = reference.rpartition(":")
    if not module_name or not name:
        raise InputError(f'expected "module:name", as in "model:simulate" for model.py, got {reference!r}.')
    try:
        module = _module(module_name.removesuffix(".py"), home)
    except (Exception, SystemExit) as error:
        raise InputError(f"could not import {module_name} from {home}: {describe(error)}") from None
    try:
        function: Any = reduce(getattr, name.split("."), module)
    except AttributeError:
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{module_name} has no {name!r}. {suggestion(name, functions)}") from None
    if not callable(function):
        raise InputError(f"{reference} is not a function.")
    return function


@cache
def _module(name: str, home: Path) -> ModuleType:
    # Last on the path, so that a user's signal.py hides nothing from the libraries.
    if str(home) not in sys.path:
        sys.path.append(str(home))
    path = home / f"{name}.py"
    if not path.is_file():
        return import_module(name)
    if name.isidentifier() and (found := util.find_spec(name)) and found.origin == str(path):
        return import_module(name)
    # The name is a path, or it is taken: by a library, or by another study on the same worker.
    spec = util.spec_from_file_location(f"_study_module_{len(sys.modules)}", path)
    assert spec
    assert spec.loader
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _named(value: Any, outputs: Sequence[str], former: Sequence[Sequence[str]]) -> dict[str, Any]:
    """From a dict that has the outputs, or from as many numbers. Those that have names go by them."""
    fields = value._asdict() if hasattr(value, "_asdict") else dict(value) if hasattr(value, "keys") else {}
    if isinstance(value, Mapping) or any(name in fields for name in outputs):
        check_standing(value := fields, outputs)
        if missing := [name for name in outputs if name not in value]:
            raise InputError(
                f"The function gave no {missing[0]!r}. {suggestion(missing[0], map(str, value))}"
            )
        return {name: value[name] for name in outputs}
    values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
    if (
        len(outputs) == 1
        and not isinstance(value, tuple)
        and all(len(each) != len(values) for each in former)
    ):
        return {outputs[0]: value}  # One number, or one array.
    if (order := next((each for each in (outputs, *former) if len(each) == len(values)), None)) is None:
        raise InputError(f"Expected a number for each of {', '.join(outputs)}, got {len(values)}.")
    return dict(zip(order, values, strict=True))
