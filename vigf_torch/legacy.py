"""Reads what earlier releases stored: pickles that name their modules, or hold their objects."""

import json
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from vigf_torch.errors import InputError

# The modules that have moved, and where their contents are now.
MOVED = {
    **{f"emulator.{name}": f"outputs.{name}" for name in ("output", "validation", "transforms")},
    **{f"emulator.{name}": f"checks.{name}" for name in ("findings", "suspects")},
    **{f"emulator.{name}": f"uses.{name}" for name in ("calibration", "propagation")},
    "emulator.distributions": "distributions",
    "models.correlations": "models.kernels.correlations",
    "models.radial": "models.kernels.radial",
}
# The classes that have gone elsewhere or have another name. One that has no home now is read as a `Relic`.
RENAMED: dict[str, dict[str, str]] = {
    "campaign.records": {
        "Run": "campaign.runs.Run",
        "Prediction": "outputs.output.Prediction",
        "Validation": "outputs.validation.Validation",
    },
    "emulator.propagation": {"Output": "uses.propagation.Sampled"},
    "emulator.measurement": {"Measurement": ""},
    "uses.measurement": {"Measurement": ""},
    "cube": {"Cube": ""},
    "campaign.emulator": {"Emulator": ""},
    "campaign.schedule": {"Schedule": ""},
    "campaign.surrogate": {"Surrogate": ""},
    "models.failures": {"FailureModel": ""},
    "models.recipe": {"Recipe": ""},
}

# The modules that a Kriging makes itself. Any other is the user's.
KRIGING_PARTS = ("likelihood", "mean_module", "covar_module", "others", "profile")


class Relic:
    """Stands for an object whose class is gone. It only holds the attributes."""


class _Gone(ModuleType):
    def __getattr__(self, name: str) -> Any:
        module = self.__name__.removeprefix("vigf_torch.")
        home = RENAMED.get(module, {}).get(name)
        if home is None and module in MOVED and not name.startswith("_"):
            home = f"{MOVED[module]}.{name}"
        if home is None:
            raise AttributeError(name)
        module, _, name = home.rpartition(".")
        return getattr(import_module(f"vigf_torch.{module}"), name) if home else Relic


def register() -> None:
    """Let `pickle` and `import` find those modules."""
    for name in (*MOVED, *RENAMED):
        sys.modules.setdefault(f"vigf_torch.{name}", _Gone(f"vigf_torch.{name}"))


def check_version(state: dict[str, Any], newest: int) -> None:
    if state["version"] > newest:
        raise InputError("This pickle is from a newer vigf-torch. Upgrade vigf-torch.")


def kriging_state(old: dict[str, Any]) -> dict[str, Any]:
    if "version" in old:
        return old
    recipe, buffers, modules = vars(old["_recipe"]), old["_buffers"], old["_modules"]
    kernel = recipe["name"] if recipe["_custom"] is None else recipe["_custom"]
    arguments = {"kernel": kernel, "lengthscale": recipe["_lengthscale"], "nugget": recipe["nugget"]}
    member = {
        "kernel": int(buffers["kernel_choice"]),
        **{key: float(buffers[key]) for key in ("nugget", "inflation")},
    }
    return {
        "version": 1,
        "runs": (old["train_inputs"][0], old["_train_targets"]),
        "arguments": {**arguments, "log_inputs": old["log_inputs"]},
        "bounds": buffers["bounds"],
        "trend": list(modules["mean_module"].children()),
        "member": member,
        "others": [],
        "frozen": [],
        "attached": {key: each for key, each in modules.items() if key not in KRIGING_PARTS},
        "kernel": modules["covar_module"],
        "attributes": {
            "has_bounds": old["_has_bounds"],
            "run_ids": old["run_ids"],
            "_held_variance": None if old["_held_variance"] is None else old["_held_variance"][None],
        },
    }


def campaign_state(old: dict[str, Any]) -> dict[str, Any]:
    settings, ledger, space = (vars(old[key]) for key in ("_settings", "_ledger", "_space"))
    scales = {**dict.fromkeys(space["cube"].log_inputs, "log"), **dict.fromkeys(space["integers"], "int")}
    inputs = [
        [name, *space["bounds"][:, i].tolist(), scales.get(i, "linear")]
        for i, name in enumerate(space["names"])
    ]
    notes = {}
    for each in map(vars, vars(old["_planner"])["_surrogates"].values() if "_planner" in old else ()):
        notes[each["_key"]] = each["_saved"] or [
            {**fitted.model.members[0].record(), "logged": fitted.logged, "schedule": vars(schedule)}
            for fitted, schedule in zip(each["_steering"], each["_schedules"], strict=True)
        ]
    return {
        "version": 1,
        "emulator": None,
        "settings": {
            **settings,
            "inputs": inputs,
            "named": space["named"],
            "kernel": settings["kernel_name"],
        },
        "code": {
            "kernel": settings["_kernel_object"],
            "device": settings["device"],
            "feasible": settings["_feasible"],
        },
        "path": ledger["store"] and ledger["store"].path,
        "runs": [_row(run, ledger["_revision"]) for run in ledger["runs"]],
        "outputs": ledger["output_names"],
        "notes": notes,
    }


def measured(relic: Relic) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The emulator, the values and the errors of a calibration, which held those in one row."""
    import numpy as np

    old, observed, error = vars(relic), {}, {}
    for (name, places), rows in zip(old["_places"].items(), old["_parts"], strict=True):
        shape = old["emulator"].data.shape(name)
        observed[name], error[name] = np.full(shape, np.nan), np.full(shape, np.nan)
        observed[name].flat[places] = old["_values"][rows]
        error[name].flat[places] = old["_errors"][rows]
    return old["emulator"], observed, error


def _row(run: Any, revision: int) -> tuple[Any, ...]:
    x, outputs = json.dumps(run.x.tolist()), json.dumps(run.outputs)
    return run.id, run.level, x, run.status, outputs, run.error, run.by_runner, revision
