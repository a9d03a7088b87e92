"""Digests of what a simulator is made of, by which an edit is noticed."""

import dis
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from vigf_torch.options import MEGABYTE

# A mesh may have gigabytes, so no more than this much of a file is read. Its size counts too.
MOST_BYTES = 64 * MEGABYTE
# Another version of Python compiles the same function otherwise, so its digest is not compared.
UNDER_PYTHON = "under Python {}.{}".format(*sys.version_info)
LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1]),
)
PLAIN = float | int | str


def of_text(text: str | bytes) -> str:
    """Line ends, and blank space at the end, make no difference."""
    content = text if isinstance(text, bytes) else text.encode(errors="surrogateescape")
    return hashlib.sha256(b"\n".join(content.rstrip().splitlines())).hexdigest()[:16]


def of_path(path: Path) -> str:
    """Of a file, or of all that a folder holds."""
    if path.is_dir():
        inside = (each for each in sorted(path.iterdir()) if each.name != "__pycache__" and each.exists())
        return of_text(repr([(each.name, of_path(each)) for each in inside]))
    try:
        status = path.stat()
        return _of_file(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:  # A program may be run without being readable.
        return "unreadable"


def of_function(simulator: Callable[..., Any]) -> dict[str, str]:
    """Of its code, the user's own functions that it calls, and the plain values that these read."""
    digests: dict[str, str] = {}
    function, arguments = _unwrapped(simulator)
    if function is None:
        return digests
    digests[f"its code, {UNDER_PYTHON}"] = _of_code(function, arguments)
    seen, reached = {function}, list(_reads(function))
    while reached:
        name, value = reached.pop()
        helper, arguments = _unwrapped(value)
        if isinstance(value, PLAIN):
            content = repr(value)
        elif helper and helper not in seen and not _is_installed(helper.__code__.co_filename):
            name, content = f"{name}(), {UNDER_PYTHON}", _of_code(helper, arguments)
            seen.add(helper)
            reached.extend(_reads(helper))
        else:
            continue
        digests[name] = of_text(digests.get(name, "") + content)  # Two functions may use one name.
    return digests


@cache
def _of_file(path: Path, size: int, *times: int) -> str:
    """A runner asks before each run, so the file is read again only when its size or its times change."""
    with path.open("rb") as file:
        digest = of_text(file.read(MOST_BYTES))
    return f"{digest}{size}" if size > MOST_BYTES else digest


def _unwrapped(value: Any) -> tuple[FunctionType | None, list[Any]]:
    """The Python function that a call of the value runs, if any, and the arguments that partials give it."""
    arguments: list[Any] = []
    while isinstance(value, partial):
        arguments += [*value.args, *value.keywords.values()]
        value = value.func
    if isinstance(value, MethodType):
        value = value.__func__
    elif callable(value) and not isinstance(value, FunctionType):
        # Numba's decorators and functools.cache keep the function that they wrap.
        value = inspect.getattr_static(value, "__wrapped__", type(value).__call__)
    return (value if isinstance(value, FunctionType) else None), arguments


def _of_code(function: FunctionType, arguments: list[Any]) -> str:
    code = function.__code__
    constants = [function.__globals__.get(name) for name in code.co_names if name.isupper()]
    given = [*arguments, *(function.__defaults__ or ()), *constants]
    return of_text(repr([*_parts(code), [value for value in given if isinstance(value, PLAIN)]]))


def _reads(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """By name, what a function of the user's reads from outside and does not assign, as it may a count."""
    if _is_installed(function.__code__.co_filename):
        return
    steps = list(_instructions(function.__code__))
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    values = {
        step.argval: function.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is empty.
            values[name] = cell.cell_contents
    values |= function.__kwdefaults__ or {}
    attributes = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    for name, value in values.items():
        if isinstance(value, ModuleType):
            if not _is_installed(vars(value).get("__file__")):
                yield from ((f"{name}.{member}", vars(value).get(member)) for member in attributes)
        elif name not in assigned:
            yield name, value


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_installed(file: str | None) -> bool:
    """Whether it is a file of Python or of a library, and not the user's. A built-in module has none."""
    return file is None or file.startswith("<frozen") or any(map(Path(file).is_relative_to, LIBRARIES))


def _parts(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _parts(each)
        else:
            yield sorted(map(repr, each)) if isinstance(each, frozenset) else each
