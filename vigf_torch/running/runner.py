"""The loop that keeps workers busy with a campaign's runs."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import Run, having, lacking
from vigf_torch.errors import CampaignError, InputError, NoRoomError, warn
from vigf_torch.outcomes import Outcome, describe, outcome_of
from vigf_torch.running.budget import Budget
from vigf_torch.running.progress import Progress
from vigf_torch.running.task import Result, Task
from vigf_torch.running.workers import Workers

POLL_SECONDS = 0.5
# Folds are dear, so a target that they find unmet is checked again when the runs have grown by this factor.
CHECK_GROWTH = 1.05


@dataclass(frozen=True)
class Policy:
    """The arguments of `emulate` that say how to run."""

    workers: int
    batch_size: int | None
    target_nrmse: float | None
    retries: int


class Attempt(NamedTuple):
    run: Run
    isolate: bool = False


class Runner:
    def __init__(
        self,
        campaign: Campaign,
        simulators: Sequence[Callable[..., Any]],
        budget: Budget,
        policy: Policy,
        workers: Workers,
        bar: Progress,
    ) -> None:
        self._campaign, self._settings = campaign, campaign.settings
        self._simulators, self._budget, self._policy = simulators, budget, policy
        self._workers, self._bar = workers, bar
        self._waiting: deque[Attempt] = deque()
        self._flying: dict[Future[Result], Attempt] = {}
        self._retried: Counter[int] = Counter()
        self._asking, self._next_check = True, 0.0

    def run(self) -> None:
        """Until the budget is spent or the target is met. Whatever ends it, finished results are kept."""
        try:
            self._take_over()
            while self._launch():
                self._collect()
            self._refuse_total_failure()
        finally:
            self._salvage()

    def _collect(self) -> None:
        """No future outlives this call: Dask would compute it again if the worker that holds it died."""
        wait(self._flying, POLL_SECONDS, FIRST_COMPLETED)
        # wait() overlooks the futures that an executor cancels as it shuts down.
        finished = [future for future in self._flying if future.done()]
        for future in finished:
            self._land(future)
        if not finished:
            self._on_workers(self._workers.check)

    def _salvage(self) -> None:
        """Keep the results that are in. A failure may be due to what stopped us, so its run stays pending."""
        for future, attempt in self._flying.items():
            finished = not future.cancel() and future.done() and future.exception() is None
            if finished and future.result().error is None:
                self._record(attempt, future.result())

    def _take_over(self) -> None:
        self._waiting.extend(map(Attempt, lost := self._campaign.reclaim()))
        self._bar.reset_to(self._settings.spend(self._campaign.runs) - self._settings.spend(lost))

    def _launch(self) -> bool:
        """Give runs to the free workers, and say whether any run is in flight."""
        while len(self._flying) < self._policy.workers:
            if not self._waiting and not (self._policy.batch_size and self._flying):
                if any(future.done() for future in self._flying):
                    break  # Its result should be stored, and used, before the next run is chosen.
                self._waiting.extend(map(Attempt, self._ask()))
            if not self._waiting:
                break
            attempt = self._waiting.popleft()
            task = Task(self._simulators[attempt.run.level], self._settings.space, attempt.run)
            self._flying[self._on_workers(self._workers.submit, task, attempt.isolate)] = attempt
        return bool(self._flying)

    def _ask(self) -> list[Run]:
        if not self._asking or not self._budget.affordable() or self._hopeless():
            return []
        if self._target_is_met():
            self._asking = False
            return []
        size = self._policy.batch_size
        runs: list[Run] = []
        with self._campaign.transaction():
            count = 1 if size is None else sum(lacking(self._campaign.runs, self._settings.initial)) or size
            try:
                while len(runs) < count and (levels := self._budget.affordable()):
                    runs.append(self._campaign.claim(levels))
            except NoRoomError as error:
                self._asking = False
                warn(f"{error} The campaign ends before its budget.")
        return runs

    def _target_is_met(self) -> bool:
        from vigf_torch.emulator.stopping import target_is_met  # It loads torch.

        target = self._policy.target_nrmse
        if (estimate := self._campaign.prepare(judge=bool(target or self._bar.shown))) is None:
            return False
        self._bar.show_error(estimate)
        if target is None or estimate > target or (done := len(self._campaign.data)) < self._next_check:
            return False
        self._next_check = CHECK_GROWTH * done
        return target_is_met(self._campaign.emulator, target)

    def _land(self, future: Future[Result]) -> None:
        attempt = self._flying[future]
        if not future.cancelled() and type(future.exception()).__name__ == "KilledWorker":
            # Dask has lost several workers to this run, or to its neighbour. Isolated, only a culprit fails.
            if attempt.isolate:
                self._record(attempt, Result(None, describe(future.exception())))
            else:
                self._waiting.append(Attempt(attempt.run, isolate=True))
        else:
            self._record(attempt, self._on_workers(future.result))
        del self._flying[future]

    def _record(self, attempt: Attempt, result: Result) -> None:
        run = attempt.run
        with self._campaign.transaction():
            try:
                outcome = outcome_of(*result, self._campaign.outputs)
            except InputError as error:
                outcome = Outcome({}, f"{error} It gave {result.value}.")
            if outcome.failed and self._retried[run.id] < self._policy.retries:
                self._retried[run.id] += 1
                self._waiting.appendleft(attempt)
                return
            if run.status != "done":  # Someone may have told it from another process.
                self._campaign.tell(run, outcome.outputs or None, outcome.error)
        self._bar.advance(self._settings.cost(run.level), outcome.failed)

    def _hopeless(self) -> bool:
        """Whether some level's starting design is out, and has given nothing but failures so far."""
        barren = self._barren().items()
        return any(
            having(runs, "failed") and len(runs) >= max(self._settings.initial[level], 2)
            for level, runs in barren
        )

    def _refuse_total_failure(self) -> None:
        for level, runs in self._barren().items():
            if failed := having(runs, "failed"):
                where = f" at level {level}" if self._settings.levels > 1 else ""
                raise CampaignError(
                    f"All {len(failed)} runs{where} failed. The first said: {failed[0].error}"
                )

    def _barren(self) -> dict[int, list[Run]]:
        """For each level that has no result, the runs that a runner has tried there."""
        runs = self._campaign.runs
        return {
            level: [run for run in having(runs, "failed", "pending", level=level) if run.by_runner]
            for level in range(self._settings.levels)
            if not having(runs, "done", level=level)
        }

    def _on_workers(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """A task catches its simulator's errors, so any that is left is the executor's."""
        try:
            return call(*arguments)
        except (Exception, CancelledError) as error:
            raise CampaignError(
                f"The executor broke, so the campaign stopped: {describe(error)}\n"
                "If the simulator crashed it, set a timeout, which gives each run a process of its own."
            ) from error
