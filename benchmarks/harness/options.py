"""The command-line options that the benchmarks share."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected at least 1, got {text}")
    return int(text)


def add_trial_options(parser: argparse.ArgumentParser, tasks: Sequence[str]) -> None:
    parser.add_argument("--problems", nargs="+", choices=tasks, default=tasks, metavar="NAME")
    parser.add_argument("--seeds", type=positive, default=10, help="repeats (default: 10, as in the paper)")
    parser.add_argument("--jobs", type=positive, default=1, help="campaigns at a time; at most one a core")
    parser.add_argument("--log", type=Path, help="a file of finished trials, from which a run goes on")
    parser.add_argument("--device", default="cpu", help="where vigf-torch computes; the peers use the CPU")


def add_part_options(parser: argparse.ArgumentParser, parts: Sequence[str]) -> None:
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=positive, default=5, help="repeats (default: 5)")
    parser.add_argument("--jobs", type=positive, default=1, help="campaigns at a time; at most one a core")


def print_trial_options(args: argparse.Namespace) -> None:
    print(f"Seeds: {args.seeds}. Campaigns at a time: {args.jobs}. Device: {args.device}.\n")
