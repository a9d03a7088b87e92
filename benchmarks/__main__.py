"""`python -m benchmarks` lists the benchmarks, and `python -m benchmarks NAME ...` runs one.

A benchmark is imported only when it is run, so that the list does not wait for torch.
"""

import sys
from difflib import get_close_matches
from importlib import import_module
from typing import NamedTuple

USAGE = "usage: python -m benchmarks NAME [ARGUMENT ...]\nPut --help after a name to see its arguments."


class Benchmark(NamedTuple):
    """`module` is inside this package. Its `main` parses the command line, and returns the exit status."""

    module: str
    measures: str

    @property
    def group(self) -> str:
        return self.module.partition(".")[0]


BENCHMARKS = {
    "accuracy": Benchmark("accuracy.accuracy", "Error and cost of campaigns on test functions, beside peers"),
    "development": Benchmark("accuracy.development", "Error on uqtestfuns, beside the first release"),
    "ensembles": Benchmark("accuracy.ensembles", "Error and coverage on tables of real simulators' runs"),
    "fidelity": Benchmark("accuracy.fidelity", "What a cheap model beside the costly one gains"),
    "kinds": Benchmark("accuracy.kinds", "Error for arrays, categories and random simulators"),
    "aims": Benchmark("accuracy.aims", "Runs saved by distributions and thresholds, beside AK-MCS"),
    "matching": Benchmark("accuracy.matching", "Runs saved by aiming at a measurement, beside waves by hand"),
    "gradients": Benchmark("accuracy.gradients", "What a simulator's own gradients gain, beside GEKPLS"),
    "answers": Benchmark("honesty.answers", "How often an answer is confidently wrong, in random studies"),
    "trust": Benchmark("honesty.trust", "Whether findings, early stops and forecasts can be believed"),
    "uses": Benchmark("honesty.uses", "Whether the intervals of propagate and calibrate hold the truth"),
    "reliability": Benchmark("honesty.reliability", "Whether failure probabilities and their stops hold"),
    "calibration": Benchmark(
        "honesty.calibration", "Whether posteriors of experiments, and their stops, hold"
    ),
    "speed": Benchmark("speed.speed", "Time of predictions beside SMT's, and of fits to many runs"),
    "scale": Benchmark("speed.scale", "Time and memory of large campaigns, batches and predictions"),
    "workflows": Benchmark("speed.workflows", "Time of a long batch, of the commands and of an export"),
    "parallel": Benchmark("speed.parallel", "How busy eight workers are kept, and at what cost in error"),
    "device": Benchmark("speed.device", "Time on a GPU, beside the same machine's CPU"),
    "counts": Benchmark("speed.counts", "Tensor operations and waits that a fit and a batch ask of a GPU"),
    "agreement": Benchmark("correctness.agreement", "How far the mathematics is from independent answers"),
    "storage": Benchmark("correctness.storage", "Results lost in kills, and the time to store one"),
    "paper": Benchmark("paper.command", "The paper's experiments and figures, and whether its claims hold"),
}


def listing() -> str:
    width = max(map(len, BENCHMARKS))
    groups: dict[str, list[str]] = {}
    for name, benchmark in BENCHMARKS.items():
        groups.setdefault(benchmark.group, []).append(f"  {name:{width}}  {benchmark.measures}")
    sections = ["\n".join([f"{group.capitalize()}:", *lines]) for group, lines in groups.items()]
    return "\n\n".join([USAGE, *sections])


def main() -> int | None:
    if len(sys.argv) == 1 or sys.argv[1] in ("-h", "--help"):
        print(listing())
        return 0
    name = sys.argv.pop(1)  # The rest is for the benchmark's own parser.
    if name not in BENCHMARKS:
        similar = get_close_matches(name, BENCHMARKS, n=1)
        advice = f"Did you mean {similar[0]}?" if similar else "python -m benchmarks lists them."
        print(f"There is no benchmark called {name!r}. {advice}", file=sys.stderr)
        return 2
    return import_module(f"benchmarks.{BENCHMARKS[name].module}").main()


if __name__ == "__main__":
    raise SystemExit(main())
