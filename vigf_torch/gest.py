"""A campaign as a gest-api generator, which libEnsemble and Xopt can drive."""

from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.errors import InputError, needs_extra

with needs_extra("gest"):
    from gest_api import Generator
    from gest_api.vocs import VOCS, ContinuousVariable, ExploreObjective


class VIGFGenerator(Generator):
    """A gest-api generator that lets libEnsemble or Xopt drive a campaign. It needs the `gest` extra.

    `suggest` returns a dict for each new run, with its inputs, the constants and an `_id`. `ingest` takes
    those dicts back with the outputs added. The campaign itself is kept as the attribute `campaign`.

    Args:
        vocs: The problem. Each variable must be continuous or a set of consecutive integers, and each
            objective must be `"EXPLORE"`.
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
        if vocs.constraints:
            raise InputError(f"Constraints on outputs are not supported, got {vocs.constraint_names}.")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        runs = self.campaign.ask(1 if num_points is None else num_points)
        return [{**run.inputs, **constants, "_id": run.id} for run in runs]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take results by `_id`. One without it is a run made elsewhere, and a NaN marks a failure."""
        variables, objectives = self.vocs.variable_names, self.vocs.objective_names
        for result in results:
            if missing := [
                name for name in objectives + variables * ("_id" not in result) if name not in result
            ]:
                raise InputError(f"A result lacks {', '.join(missing)}: got {result}.")
        for result in results:
            outputs = {name: result[name] for name in objectives}
            if "_id" in result:
                self.campaign.tell(result["_id"], outputs)
            else:
                self.campaign.add({name: result[name] for name in variables}, outputs)


def _range(name: str, variable: Any) -> tuple[Any, ...]:
    if type(variable) is ContinuousVariable:
        return tuple(variable.domain)
    values = getattr(variable, "values", [None])
    if all(type(value) is int for value in values) and max(values) - min(values) == len(values) - 1:
        return min(values), max(values), "int"
    raise InputError(f"{name}: expected a continuous variable or consecutive integers, got {variable!r}.")
