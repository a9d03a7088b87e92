"""An Ax client that designs for a global fit, in batches chosen by PVIGF."""

from ax.adapter.registry import Generators, MBM_X_trans
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials

import vigf_torch as vt

STARTING_RUNS, BATCH = 6, 4


def design(budget: int) -> Client:
    start = GenerationNode(
        name="Sobol",
        generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": 0})],
        transition_criteria=[MinTrials(threshold=STARTING_RUNS, transition_to="PVIGF")],
    )
    # Ax's default transforms clip and squash the outputs, which suits optimising but not emulating.
    options = {"botorch_acqf_class": vt.PVIGF, "transforms": [*MBM_X_trans, StandardizeY]}
    adaptive = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)
    client = Client()
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in "ab"])
    client.configure_optimization(objective="y")  # Ax wants a direction. The criterion ignores it.
    client.set_generation_strategy(GenerationStrategy(nodes=[start, GenerationNode("PVIGF", [adaptive])]))
    spent = 0
    while spent < budget:
        trials = client.get_next_trials(min(BATCH if spent else STARTING_RUNS, budget - spent))
        for index, point in trials.items():
            client.complete_trial(index, {"y": vt.problems.franke([point["a"], point["b"]])})
        spent += len(trials)
    return client


if __name__ == "__main__":
    print(design(budget=22).summarize())
