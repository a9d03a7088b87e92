"""The keys of a study file, and what to say when one is wrong."""

import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from vigf_torch.errors import InputError, suggestion
from vigf_torch.kinds import Choice
from vigf_torch.options import MAX_WORKERS

SHELL_WORDS = {"|", "<", ">", ">>", "2>", "2>&1", "&&", "||"}
TEMPLATE_SUFFIXES = (".template", ".tmpl")
KINDS = {
    "int": "a whole number",
    "float": "a number",
    "string": "text in quotes",
    "bool": "true or false",
    "list": "a list in square brackets",
    "dict": "a table",
    "model": "a table",
}


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _words(value: Any) -> Any:
    """A command as a list, in which numbers need no quotes, or as one line."""
    if isinstance(value, list):
        return [str(word) if type(word) in (int, float) else word for word in value]
    if not isinstance(value, str):
        return value
    words = shlex.split(value)
    if operators := sorted(SHELL_WORDS.intersection(words)):
        raise ValueError(f"there is no shell to read {operators[0]!r}. Use stdin, output_file or a script")
    return words


def _by_target(value: Any) -> Any:
    """Templates by the name that a run sees. Unless it is given, that is their own, less `.template`."""
    if not isinstance(paths := _listed(value), list):
        return value
    sources = [PurePath(str(path)) for path in paths]
    return {path.stem if path.suffix in TEMPLATE_SUFFIXES else path.name: str(path) for path in sources}


def _range(value: Any) -> Any:
    if isinstance(value, list) and value and all(isinstance(each, str | bool) for each in value):
        return {"choices": value}
    if isinstance(value, list) and len(value) > 2 and not isinstance(value[2], str):
        raise ValueError(f"for numbers from a list, write {{ choices = {value} }}")
    if isinstance(value, list) and len(value) in (2, 3):
        return dict(zip(("low", "high", "scale"), value, strict=False))
    if not isinstance(value, dict):
        raise ValueError(f"expected a range, as in {{ low = 0, high = 1 }}, got {value!r}")
    return value


def _file(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _tables(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set}


class Samples(Section):
    file: str


def _distribution(value: Any) -> Any:
    if isinstance(value, dict) and set(value) == {"file"} and isinstance(value["file"], str):
        return Samples(**value)
    if not isinstance(value, str | int | float | list):
        raise ValueError(f'expected "norm(100, 10)", a number, or {{ file = "samples.csv" }}, got {value!r}')
    return value


class Range(Section):
    low: float | None = None
    high: float | None = None
    scale: str = "linear"
    choices: list[Any] | None = None
    unit: str | None = None
    distribution: Annotated[Any, BeforeValidator(_distribution)] = None

    @property
    def is_distribution_alone(self) -> bool:
        return isinstance(self.distribution, str) and self.model_fields_set <= {"distribution", "unit"}

    def spec(self, name: str) -> Any:
        """As `Campaign` takes it."""
        if self.choices is not None:
            if others := sorted(self.model_fields_set - {"choices", "unit", "distribution"}):
                raise InputError(f"inputs.{name} has both choices and {others[0]}. Remove one.")
            return Choice(*self.choices)
        for key in (key for key in ("low", "high") if key not in self.model_fields_set):
            raise InputError(f"inputs.{name}.{key} is missing. Write {{ low = 0, high = 1 }}.")
        return self.low, self.high, self.scale


class Array(Section):
    file: str
    column: str | None = None


def _numbers(value: Any) -> Any:
    if not isinstance(value, dict | str):
        return value
    keys = _file(value)
    if not (
        {"file"} <= set(keys) <= set(Array.model_fields)
        and all(isinstance(own, str) for own in keys.values())
    ):
        raise ValueError(f'expected numbers, or {{ file = "curve.csv", column = "flow" }}, got {value!r}')
    return Array(**keys)


def _ends(value: Any) -> Any:
    if isinstance(value, dict) and set(value) <= {"low", "high"}:
        return [value.get("low"), value.get("high")]
    if not isinstance(value, list):
        raise ValueError(f"expected bounds, as in {{ low = 0 }} or {{ low = 0, high = 1 }}, got {value!r}")
    return value


# A number, a list of them, or the `Array` in a file.
Numbers = Annotated[Any, BeforeValidator(_numbers)]


class Program(Section):
    """How to make one run."""

    command: Annotated[list[str], BeforeValidator(_words), Field(min_length=1)] | None = None
    function: str | None = None
    template: Annotated[dict[str, str], BeforeValidator(_by_target)] = {}
    files: Annotated[list[str], BeforeValidator(_listed)] = []
    stdin: str | None = None
    output_file: str | None = None
    pattern: str | dict[str, str] | None = None
    arrays: dict[str, Annotated[Array, BeforeValidator(_file)]] = {}


class Level(Program):
    cost: Positive | None = None


class Simulator(Program):
    outputs: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)] | None = None
    units: dict[str, str] = {}
    levels: list[Level] = []


class Options(Section):
    """The keywords of `emulate`. The library checks the values of those that it stores."""

    budget: Positive | None = None
    batch_size: Annotated[Whole, Field(gt=0)] | None = None
    workers: Annotated[Whole, Field(gt=0, le=MAX_WORKERS)] | None = None
    target_nrmse: Positive | None = None
    target_precision: Positive | None = None
    timeout: Positive | None = None
    retries: Annotated[Whole, Field(ge=0)] | None = None
    progress: bool | None = None
    criterion: str | None = None
    kernel: str | None = None
    transform: Literal["auto", "log", "none"] | None = None
    noisy: Any = None
    gradients: dict[str, str] | None = None
    output_bounds: dict[str, Annotated[Any, BeforeValidator(_ends)]] | None = None
    coordinates: dict[str, dict[str, Numbers]] | None = None
    initial: Any = None
    levels: Annotated[Whole, Field(gt=0, le=100)] | None = None
    costs: list[Positive] | None = None
    feasible: str | None = None
    seed: Whole | None = None
    device: str | None = None


def _by_output(value: Any) -> Any:
    """Numbers for each output, or else one matrix for them all."""
    if isinstance(value, dict) and not isinstance(value.get("file"), str):
        return {name: _numbers(own) for name, own in value.items()}
    return _numbers(value)


class Question(Section):
    """A threshold has the first three keys, and a measurement the rest."""

    output: str | None = None
    above: float | None = None
    below: float | None = None
    observed: Annotated[Any, BeforeValidator(_by_output)] = None
    error: Annotated[Any, BeforeValidator(_by_output)] = None
    discrepancy: Annotated[Any, BeforeValidator(_by_output)] = None
    at: dict[str, Any] | None = None


class Cluster(Section):
    model_config = ConfigDict(extra="allow")

    kind: Literal["slurm", "dask"]


class StudyFile(Section):
    inputs: Annotated[dict[str, Annotated[Range, BeforeValidator(_range)]], Field(min_length=1)]
    simulator: Simulator = Simulator()
    aim: Annotated[list[Question], BeforeValidator(_tables)] = []
    campaign: Options = Options()
    cluster: Cluster | None = None


SECTIONS: dict[str, type[Section]] = {
    "": StudyFile,
    "inputs": Range,
    "simulator": Simulator,
    "simulator.levels": Level,
    "aim": Question,
    "campaign": Options,
}
SYNONYMS = {
    "min": "low",
    "lower": "low",
    "max": "high",
    "upper": "high",
    "log": "scale",
    "type": "scale",
    "units": "unit",
    "values": "choices",
    "levels": "choices",
    "options": "choices",
    "dist": "distribution",
    "mean": "distribution",
    "std": "distribution",
}


def validated(content: dict[str, Any]) -> StudyFile:
    try:
        return StudyFile.model_validate(content)
    except ValidationError as errors:
        # A mistyped key is unknown and also missing, and the first says more.
        error = min(errors.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise InputError(_EXPLANATIONS.get(error["type"], _wrong_value)(error)) from None


def _key(error: Mapping[str, Any]) -> str:
    path = error["loc"]
    if "pattern" in path[1:] and path[0] == "simulator":  # Pydantic adds which member of the union failed.
        path = path[: path.index("pattern") + 1]
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")


def _unknown_key(error: Mapping[str, Any]) -> str:
    *path, key = error["loc"]
    section = "inputs" if path[:1] == ["inputs"] else ".".join(part for part in path if isinstance(part, str))
    if "arrays" in path[1:-1] and section != "inputs":
        return f"unknown key {_key(error)}. {suggestion(key, Array.model_fields)}"
    known = SECTIONS[section].model_fields
    homes = [name for name, other in SECTIONS.items() if name and key in other.model_fields]
    mend = suggestion(SYNONYMS.get(key, key) if section == "inputs" else key, known)
    if homes and section != "inputs":
        mend = (
            "It belongs in a [[simulator.levels]] table." if key == "cost" else f"It belongs in [{homes[0]}]."
        )
    return f"unknown key {_key(error)}. {mend}"


def _missing_key(error: Mapping[str, Any]) -> str:
    examples = {
        "inputs": "Add [inputs], and below it a line such as x = { low = 0, high = 1 }.",
        "kind": f"Add kind = {' or '.join(map(repr, get_args(Cluster.model_fields['kind'].annotation)))}.",
    }
    return f"{_key(error)} is missing. " + examples.get(error["loc"][-1], 'Write { file = "curve.csv" }.')


def _wrong_choice(error: Mapping[str, Any]) -> str:
    choices = re.findall(r"'(\w+)'", error["ctx"]["expected"])
    return f"{_key(error)}: unknown value {error['input']!r}. {suggestion(error['input'], choices)}"


def _wrong_value(error: Mapping[str, Any]) -> str:
    value, (kind, _, rest) = error["input"], error["type"].partition("_")
    expected = f"expected {KINDS[kind]}" if rest == "type" and kind in KINDS else error["msg"]
    mend = ""
    if kind in ("int", "float") and isinstance(value, str):
        mend = " Write a number without quotes."
    elif kind == "list" and error["loc"][-1] == "levels":
        mend = " Begin each level with [[simulator.levels]], in double brackets."
    return f"{_key(error)}: {expected.replace('Input should', 'it must')}, got {value!r}.{mend}"


_EXPLANATIONS: dict[str, Callable[[Mapping[str, Any]], str]] = {
    "extra_forbidden": _unknown_key,
    "missing": _missing_key,
    "literal_error": _wrong_choice,
    "too_short": lambda error: f"{_key(error)} is empty.",
    "value_error": lambda error: f"{_key(error)}: {error['ctx']['error']}.",
}
