"""Runs a whole campaign."""

import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import Run
from vigf_torch.campaign.store import Store
from vigf_torch.errors import CampaignError, InputError, positive_number, whole_number
from vigf_torch.options import MAX_RUNS, MAX_WORKERS, check_count
from vigf_torch.running.budget import Budget
from vigf_torch.running.lock import sole_runner
from vigf_torch.running.progress import Progress
from vigf_torch.running.runner import Policy, Runner
from vigf_torch.running.signals import orderly_termination
from vigf_torch.running.targets import check_precision
from vigf_torch.running.workers import Workers, workers_for
from vigf_torch.space import Inputs
from vigf_torch.support.waiting import is_watched


def emulate(
    simulator: Callable[..., Any] | Sequence[Callable[..., Any]],
    inputs: Inputs,
    *,
    budget: float,
    batch_size: int | None = None,
    workers: int = 1,
    executor: Any = None,
    target_nrmse: float | None = None,
    target_precision: float | None = None,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
    harmless_edit: bool = False,
    **campaign_options: Any,
) -> Campaign:
    """Run a simulator where it teaches most, until the budget is spent, and build an emulator of it.

    With `path=`, every result is kept in a file. The same call then resumes the campaign, and a larger budget
    extends it.

    Args:
        simulator: The function to emulate. It is called with keywords if `inputs` has names, and otherwise
            with one array of `d` values. It returns a number, an array or a dict of them. An exception or a
            NaN marks that run as failed. A list of simulators, cheapest first, gives fidelity levels. With
            `noisy=True`, one that has an argument `seed` is given a new one for each run.
        inputs: The range or the distribution of each input, as for `Campaign`.
        budget: The most runs to make or, with `costs`, the most to spend. Earlier runs and failed runs count
            towards it, but retries do not.
        batch_size: Choose this many runs at a time, and wait for them all. By default a worker gets a new run
            as soon as it is free.
        workers: How many runs may be going at once, in local processes or on `executor`.
        executor: Any `concurrent.futures.Executor`, or a Dask client. It is left running afterwards.
        target_nrmse: Stop early once cross-validation shows an error this small. The NRMSE is the root mean
            squared error as a share of the output's range.
        target_precision: With an `aim`, stop early once its answer is this precise, and has no caveat. For a
            threshold, that is half the width of the probability's 90% interval, over the probability. For a
            measurement it is the `doubt_ratio`. With both targets, it stops when both are met. Before it
            stops on either, it tests the emulator with d + 6 fresh runs in the largest gaps.
        timeout: Stop a run, and every process that it started, after this many seconds.
        retries: How many more times to try a run that fails.
        progress: Whether to show a progress bar with the leave-one-out error, or the answer to the aim. By
            default it is shown in a terminal or a notebook, and not if the standard error goes to a file.
        harmless_edit: Say that the simulator gives the same results as when the runs at `path` were made,
            although its code has changed. Otherwise one of them is repeated to find out, outside the budget.
        **campaign_options: These are passed to `Campaign`. They include `aim`, `distributions`, `seed`,
            `path` and `noisy`.

    Returns:
        The `Campaign`, which holds the runs and predicts from them.

    Raises:
        InputError: If an argument is not valid, or disagrees with the campaign that is kept at `path`.
        CampaignError: If the simulator only ever fails, is down or was edited to give other results, the
            executor breaks, or the file at `path` cannot be written or is in use by another runner.

    Example:
        >>> import vigf_torch as vt
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> campaign = vt.emulate(lambda a, b: a + b**2, inputs, budget=8, kernel="matern52", progress=False)
        >>> len(campaign.runs)
        8
        >>> campaign.predict({"a": [0.2, 0.5, 0.8], "b": [0.5, 0.5, 0.5]}).mean.shape
        (3,)
    """
    simulators = (
        list(simulator) if isinstance(simulator, Sequence) and not callable(simulator) else [simulator]
    )
    if not simulators or not all(map(callable, simulators)):
        raise InputError(f"simulator: expected a function, or a list of them, got {simulator!r}.")
    if (levels := campaign_options.setdefault("levels", len(simulators))) != len(simulators):
        raise InputError(
            f"levels: got {levels!r}, but {len(simulators)} simulators. Give one for each level."
        )
    if not isinstance(harmless_edit, bool):
        raise InputError(f"harmless_edit: expected True or False, got {harmless_edit!r}.")
    policy = Policy(
        workers=whole_number("workers", workers),
        batch_size=None if batch_size is None else whole_number("batch_size", batch_size),
        target_nrmse=_positive_or_none("target_nrmse", target_nrmse),
        target_precision=_positive_or_none("target_precision", target_precision),
        retries=whole_number("retries", retries, least=0),
        harmless_edit=harmless_edit,
    )
    check_count("workers", policy.workers, MAX_WORKERS)
    check_count("runs in a batch", policy.batch_size or 1, MAX_RUNS)
    timeout = _positive_or_none("timeout", timeout)
    with orderly_termination(), closing(workers_for(simulators, policy.workers, executor, timeout)) as pool:
        campaign = _open(inputs, budget, policy, campaign_options)
        has_bar = is_watched() if progress is None else progress
        drive(campaign, simulators, Budget(budget, campaign), policy, pool, has_bar)
    return campaign


def drive(
    campaign: Campaign,
    simulators: Sequence[Callable[..., Any]],
    budget: Budget,
    policy: Policy,
    workers: Workers,
    progress: bool,
) -> list[Run]:
    """Be the campaign's one runner, and return the runs that were finished."""
    with sole_runner(campaign), closing(Progress(budget.total, budget.unit, progress)) as bar:
        try:
            (runner := Runner(campaign, simulators, budget, policy, workers, bar)).run()
        except BaseException as error:
            _say_how_to_resume(campaign, error)
            raise
    return runner.finished


def _positive_or_none(name: str, value: Any) -> float | None:
    return None if value is None else positive_number(name, value)


def _open(inputs: Inputs, budget: float, policy: Policy, options: dict[str, Any]) -> Campaign:
    """A call that is refused must leave no file behind, or the mended call would disagree with it."""
    if options.get("path") is not None and not Store(options["path"]).path.exists():
        in_memory: dict[str, Any] = {**options, "path": None}
        trial = Campaign(inputs, **in_memory)
        Budget(budget, trial)
        check_precision(trial, policy.target_precision)
    return Campaign(inputs, **options)


def _say_how_to_resume(campaign: Campaign, error: BaseException) -> None:
    count = 0
    with suppress(CampaignError, InputError):  # The file itself may be what failed.
        count = len(campaign.data)
    if not count:
        return
    advice = "To resume, run the same again."
    if campaign.path is None and (name := _keep_in_a_new_file(campaign)):
        advice = f"To resume, run the same again with path={name!r}."
    if campaign.path is not None:
        error.add_note(f"All {count} finished results are kept in {campaign.path}. {advice}")


def _keep_in_a_new_file(campaign: Campaign) -> str | None:
    """A Slurm job's temporary folder lies on its node, and may be emptied when the job ends."""
    for folder in (os.environ.get("SLURM_SUBMIT_DIR"), None):
        with suppress(OSError, CampaignError):
            handle, name = tempfile.mkstemp(prefix="vigf-", suffix=".db", dir=folder)
            os.close(handle)
            campaign.driver.keep_in(name)
            return name
    return None
