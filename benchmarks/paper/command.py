"""Runs the paper's experiments, draws its figures and judges its claims.

Each campaign is saved as it ends, so the same command goes on after a kill, and more repeats extend a run.
A claim that does not hold is a finding, not a fault: the exit status is still 0.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness.environments import ROOT
from benchmarks.harness.options import positive
from benchmarks.paper.archive import Archive, OtherProtocolError
from benchmarks.paper.collect import collect
from benchmarks.paper.figures import draw_all
from benchmarks.paper.plan import FULL, SHORT
from benchmarks.paper.report import print_report
from benchmarks.paper.results import Results
from vigf_torch import Campaign, InputError


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks paper", description=__doc__)
    parser.add_argument("--short", action="store_true", help="a few runs a campaign, to check the code")
    parser.add_argument("--repeats", type=positive, help="default: 10 as in the paper, or 1 with --short")
    parser.add_argument("--jobs", type=positive, default=1, help="campaigns at a time; at most one a core")
    parser.add_argument("--device", default="cpu", help="where to fit and search, such as cuda")
    parser.add_argument("--output", type=Path, help="default: build/paper/full or build/paper/short")
    parser.add_argument("--figures", type=Path, help="where the pictures go (default: the output folder)")
    args = parser.parse_args(arguments)

    protocol = SHORT if args.short else FULL
    repeats = args.repeats or (1 if args.short else 10)
    try:
        Campaign([(0, 1)], device=args.device)  # Refuses a bad device before anything is written.
        archive = Archive(args.output or ROOT / "build" / "paper" / protocol.name, protocol)
    except (InputError, OtherProtocolError, OSError) as error:
        parser.error(str(error))
    collect(archive, repeats, args.jobs, args.device)
    results, folder = Results(archive, repeats), args.figures or archive.folder
    print_report(results)
    draw_all(results, folder)
    print(f"The figures are in {folder}.")
