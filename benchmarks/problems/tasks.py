"""What is emulated: a simulator, its inputs and a budget of runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.problems import published, suite
from vigf_torch.problems import PAPER, TWO_LEVEL, Problem, friedman

RUNS_PER_INPUT = 30
TEST_SIZE = 3000
PAPER_TASKS = tuple(problem.name for problem in PAPER)
DEVELOPMENT_TASKS = (*(problem.name for problem in suite.DEVELOPMENT), "epidemic")
HELD_OUT_TASKS = (*(problem.name for problem in suite.HELD_OUT), "flame", "bracket")
# The peers are run on these. The other two only put vigf-torch's defaults to a test.
COMPARED = (*PAPER_TASKS, "ignition", *HELD_OUT_TASKS, *DEVELOPMENT_TASKS)
TASKS = (*COMPARED, "ignition_seconds", "friedman_among_40")
PAPER_PAIRS = tuple(fine.name for _, fine in TWO_LEVEL)
TWO_LEVEL_TASKS = (*PAPER_PAIRS, "bracket")


@dataclass(frozen=True)
class Task:
    """The arguments of `emulate`, with a view from the unit cube for the peers and the test points.

    The scaling is written here, not taken from the package, so that a fault there shows as a large error.
    """

    simulator: Callable[..., Any]
    inputs: Mapping[str, tuple[Any, ...]] | Sequence[tuple[Any, ...]]
    budget: int
    coarse: Callable[..., Any] | None = None
    test_size: int = TEST_SIZE
    noise: float = 0.0
    scored: Callable[[np.ndarray], np.ndarray] = np.asarray  # The scale on which errors are taken.

    @classmethod
    def from_problem(cls, problem: Problem, coarse: Problem | None = None) -> "Task":
        return cls(problem, problem.inputs, RUNS_PER_INPUT * problem.dim, coarse)

    @property
    def dim(self) -> int:
        return len(self.inputs)

    def with_noise(self, seed: int) -> "Task":
        """The task as a method meets it. `simulator` itself is the noise-free truth."""
        if not self.noise:
            return self
        rng = np.random.default_rng([seed, 1])
        return replace(self, simulator=lambda x: self.simulator(x) + rng.normal(0, self.noise))

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Take `n x d` points of the unit cube to the simulator's units."""
        ranges = self.inputs.values() if isinstance(self.inputs, Mapping) else self.inputs
        columns = [
            low * (high / low) ** u if "log" in scale else low + (high - low) * u
            for u, (low, high, *scale) in zip(points.T, ranges, strict=True)
        ]
        return np.column_stack(columns)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Run the simulator once at each of `n x d` points of the unit cube."""
        X = self.from_unit(points)
        if isinstance(self.inputs, Mapping):
            return np.array([self.simulator(**dict(zip(self.inputs, x, strict=True))) for x in X])
        return np.array([self.simulator(x) for x in X])


def load_task(name: str) -> Task:
    """The task called `name`. Cantera and scikit-fem are imported only for those that need them."""
    if "@" in name:  # A function of uqtestfuns, at so many runs for each input.
        function, _, runs = name.partition("@")
        simulator, inputs = published.functions()[function]
        return Task(simulator, inputs, int(runs) * len(inputs), test_size=2000)
    if name == "friedman_among_40":
        return Task(lambda x: friedman(x[3::8]), ((0, 1),) * 40, 200)
    if name.startswith("ignition"):
        from examples.ignition import INPUTS, ignition_delay, log_ignition_delay

        if name == "ignition_seconds":
            return Task(ignition_delay, INPUTS, RUNS_PER_INPUT * len(INPUTS), scored=np.log10)
        return Task(log_ignition_delay, INPUTS, RUNS_PER_INPUT * len(INPUTS))
    if name == "bracket":
        from examples.bracket import INPUTS, coarse, fine

        # The full test set would take minutes.
        return Task(fine, INPUTS, RUNS_PER_INPUT * len(INPUTS), coarse, test_size=500)
    if name in ("epidemic", "flame"):
        from benchmarks.problems import simulators as real

        pairs = {
            "epidemic": (real.epidemic_size, real.EPIDEMIC_INPUTS),
            "flame": (real.nitric_oxide, real.FLAME_INPUTS),
        }
        simulator, inputs = pairs[name]
        return Task(simulator, inputs, RUNS_PER_INPUT * len(inputs), test_size=1000)
    if name in PAPER_PAIRS:
        coarse, fine = TWO_LEVEL[PAPER_PAIRS.index(name)]
        return Task.from_problem(fine, coarse)
    problems = {problem.name: problem for problem in (*PAPER, *suite.DEVELOPMENT, *suite.HELD_OUT)}
    return replace(Task.from_problem(problems[name]), noise=suite.NOISE.get(name, 0.0))
