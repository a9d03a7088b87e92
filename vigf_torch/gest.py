"""A campaign as a gest-api generator, which libEnsemble and Xopt can drive."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import Run
from vigf_torch.errors import InputError, is_number, needs_extra, warn, whole_number
from vigf_torch.kinds import Choice
from vigf_torch.support.words import counted

if TYPE_CHECKING:
    import pandas as pd

with needs_extra("gest"):
    from gest_api import Generator
    from gest_api.vocs import VOCS, ContinuousVariable, ExploreObjective


class VIGFGenerator(Generator):
    """A gest-api generator that lets libEnsemble or Xopt drive a campaign. It needs the `gest` extra.

    `suggest` returns a dict for each new run, with its inputs, the constants and an `_id`. `ingest` takes
    those dicts back with the outputs added. The campaign itself is kept as the attribute `campaign`.

    Args:
        vocs: The problem. Each variable must be continuous or a set of numbers or of text, and each objective
            must be `"EXPLORE"`. A variable with an integer `dtype` takes whole numbers.
        **campaign_options: These are passed to `Campaign`.

    Raises:
        InputError: If `vocs` has another kind of variable or objective, or has constraints.

    Example:
        >>> from gest_api.vocs import VOCS
        >>> from vigf_torch.gest import VIGFGenerator
        >>> generator = VIGFGenerator(VOCS(variables={"x": [0.0, 1.0]}, objectives={"y": "EXPLORE"}))
        >>> points = generator.suggest(2)
        >>> generator.ingest([{**point, "y": point["x"] ** 2} for point in points])
        >>> [run.status for run in generator.campaign.runs]
        ['done', 'done']
    """

    returns_id = True

    def __init__(self, vocs: VOCS, **campaign_options: Any) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        inputs = {name: _range(name, variable) for name, variable in vocs.variables.items()}
        self.campaign = Campaign(inputs, **campaign_options)

    def _validate_vocs(self, vocs: VOCS) -> None:
        kinds = {name: type(objective).__name__ for name, objective in vocs.objectives.items()}
        if set(kinds.values()) != {ExploreObjective.__name__}:
            raise InputError(f'objectives: VIGF does not optimise, so expected "EXPLORE", got {kinds}.')
        for name, objective in vocs.objectives.items():
            _kind(name, objective)
        if vocs.constraints:
            raise InputError(f"Constraints on outputs are not supported, got {vocs.constraint_names}.")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        runs = self.campaign.ask(1 if num_points is None else num_points)
        return [{**run.inputs, **constants, "_id": run.id} for run in runs]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take results by `_id`: all of them, or none. One without it is a run made elsewhere.

        A NaN marks a failure, and so does Xopt's `xopt_error`.
        """
        variables, objectives = self.vocs.variable_names, self.vocs.objective_names
        with self.campaign.driver.transaction():
            for result in results:
                has_id, has_failed = is_number(result.get("_id")), result.get("xopt_error") in (True,)
                needed = objectives * (not has_failed) + variables * (not has_id)
                if missing := [name for name in needed if name not in result]:
                    raise InputError(f"A result lacks {', '.join(missing)}: got {result}.")
                outputs = {name: math.nan if has_failed else result[name] for name in objectives}
                if has_id:  # In a table with gaps, pandas holds whole numbers as floats.
                    error = result.get("xopt_error_str") or None if has_failed else None
                    self.campaign.tell(whole_number("_id", result["_id"], least=0), outputs, error)
                else:
                    self.campaign.add({name: result[name] for name in variables}, outputs)

    def add_data(self, data: "pd.DataFrame") -> None:
        """How Xopt hands over earlier runs. They go by their inputs, since any ids may not be ours."""
        known: dict[tuple[Any, ...], list[Run]] = {}
        for run in self.campaign.runs:
            if run.status != "pending":
                known.setdefault(tuple(run.inputs.values()), []).append(run)
        news, disputed = [], []
        for row in data.drop(columns="_id", errors="ignore").to_dict(orient="records"):
            runs = known.get(tuple(map(row.get, self.vocs.variable_names)))
            if runs is None:
                news.append(row)
            elif not any(self._agrees(row, run) for run in runs):
                disputed.append(runs[0].id)
        self.ingest(news)
        if disputed:
            warn(
                f"Left out {counted(len(disputed), 'row')} with the inputs of a known run but another "
                f"result. The first is of run {disputed[0]}. To record them, use the campaign's amend or add."
            )

    def _agrees(self, row: dict[Any, Any], run: Run) -> bool:
        """Whether the row has no value that the run lacks."""
        values = run.rejected | run.outputs
        return row.get("xopt_error") in (True,) or all(
            name in values and np.allclose(row[name], values[name], rtol=1e-9, atol=0)
            for name in self.vocs.objective_names
            if is_number(row.get(name))
        )


def _range(name: str, variable: Any) -> Any:
    if type(variable) is ContinuousVariable:
        return (*variable.domain, "int") if _kind(name, variable) in ("i", "u") else tuple(variable.domain)
    values = getattr(variable, "values", [None])
    if all(type(value) is int for value in values) and max(values) - min(values) == len(values) - 1:
        return min(values), max(values), "int"
    if not hasattr(variable, "values"):
        raise InputError(f"{name}: expected a continuous variable or a set of values, got {variable!r}.")
    return Choice(*sorted(values, key=str))


def _kind(name: str, field: Any) -> str:
    """NumPy's letter for a field's `dtype`, which must be that of one real number."""
    with suppress(TypeError):
        if (kind := np.dtype(field.dtype or float).kind) in "fiu":
            return kind
    raise InputError(
        f"{name}: expected the dtype of one real number, such as float or int, got {field.dtype!r}."
    )
