"""The outputs that hold the derivatives of other outputs: the argument `gradients`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from vigf_torch.coordinates import Labelled
from vigf_torch.errors import InputError, one_of
from vigf_torch.kinds import Category
from vigf_torch.space import Space
from vigf_torch.support.arrays import as_floats
from vigf_torch.support.words import counted, some


class Sources(NamedTuple):
    """A source has a derivative for each input, in their order, with or without the categories.

    Attributes:
        by_output: For each output that has one, the name of its source.
        ordered: The `inputs` that are no categories.
    """

    by_output: Mapping[str, str] = {}
    inputs: tuple[str, ...] = ()
    ordered: tuple[str, ...] = ()

    @classmethod
    def of(cls, by_output: Mapping[str, str], space: Space) -> Self:
        ordered = tuple(each.name for each in space.inputs if type(each) is not Category)
        if by_output and not ordered:
            raise InputError("gradients: every input is a category, and those have no derivatives.")
        return cls(by_output, space.names, ordered)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.by_output.values())

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """`shapes` has the outputs, and any of the sources."""
        for name, source in self.by_output.items():
            if shapes[one_of("output in gradients:", name, shapes)]:
                raise InputError(
                    f"gradients: {name} is an array, and only a single number can have them. Give each "
                    "value that has derivatives an output of its own."
                )
            if source in shapes:
                self._inputs_of(source, shapes[source])

    def check_names(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """A first result may lack its derivatives, unless it seems to have them under another name."""
        lengths = (len(self.inputs),), (len(self.ordered),)
        alike = [name for name, shape in shapes.items() if shape in lengths and name not in self.names]
        if alike and (missing := [source for source in self.names if source not in shapes]):
            raise InputError(
                f"gradients: the result has no {missing[0]!r}, but it has {alike[0]!r}. Mend the name or, if "
                f"the run has no derivatives, give NaN for {missing[0]!r}."
            )

    def in_order(self, source: str, value: Any) -> Any:
        """As one row. Values that are labelled by the inputs' names go by those."""
        values = np.asarray(value)
        if values.ndim > 1 and values.size == max(values.shape):
            return values.ravel()
        labels = list(value.axes[0].values) if isinstance(value, Labelled) and values.ndim == 1 else []
        if not set(labels) & set(self.inputs):
            return values if values.ndim else value
        by_input = {
            one_of(f"input among the labels of {source}:", label, self.inputs): derivative
            for label, derivative in zip(labels, values, strict=True)
        }
        return _row(by_input, self.inputs)

    def by_run(self, source: str, tensors: tuple[Any, ...], count: int) -> Any:
        """A row for each of `count` runs. `torch.autograd.grad` gives a tensor for each input instead."""
        parts = [as_floats(source, tensor) for tensor in tensors]
        if any(part.shape[:1] != (count,) for part in parts):
            return parts
        if len(parts) == count > 1 and all(part.ndim == 1 for part in parts):
            raise InputError(
                f"{source}: with as many runs as inputs, each tensor may be that of a run or of an input. "
                "Stack them, with a row for each run."
            )
        return np.column_stack(parts)

    def table(self, source: str, values: Sequence[Any]) -> np.ndarray:
        """`n x d`, from each run's value or None. It has NaN for all that is lacking, or is not finite."""
        rows = [_row({} if each is None else self._by_input(source, each), self.inputs) for each in values]
        table = np.reshape(rows, (len(values), len(self.inputs)))
        return np.where(np.isfinite(table), table, np.nan)

    def moved(self, results: Mapping[str, Any], sources: Collection[str], new: Self) -> dict[str, Any]:
        """A run's results, with the derivatives of these `sources` in the places of the `new` inputs."""
        results = dict(results)
        for source in results.keys() & set(sources):
            is_whole = np.size(results[source]) == len(self.inputs)
            row = _row(self._by_input(source, results[source]), new.inputs if is_whole else new.ordered)
            results[source] = row if len(row) > 1 else row.item()
        return results

    def _by_input(self, source: str, value: Any) -> dict[str, float]:
        pairs = zip(self._inputs_of(source, np.shape(value)), np.ravel(value), strict=True)
        return {name: derivative for name, derivative in pairs if name in self.ordered}

    def _inputs_of(self, source: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        for names in (self.inputs, self.ordered):
            if (shape or (1,)) == (len(names),):
                return names
        raise InputError(
            f"gradients: expected {source} as {counted(len(self.ordered), 'derivative')}, in the order "
            f"{some(self.ordered)}, got {' x '.join(map(str, shape or (1,)))}. "
            "Give NaN for one that is lacking."
        )


def _row(by_input: Mapping[str, float], inputs: Sequence[str]) -> np.ndarray:
    row = np.array([by_input.get(name, np.nan) for name in inputs])
    row.flags.writeable = False
    return row
