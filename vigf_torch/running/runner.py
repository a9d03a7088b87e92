"""The loop that keeps workers busy with a campaign's runs."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.runs import Run, having, lacking
from vigf_torch.errors import CampaignError, NoRoomError, warn
from vigf_torch.outcomes import describe
from vigf_torch.running.budget import Budget
from vigf_torch.running.edits import Edits
from vigf_torch.running.progress import Progress
from vigf_torch.running.targets import Targets
from vigf_torch.running.task import Result, Task
from vigf_torch.running.troubles import Troubles, outcome_for
from vigf_torch.running.workers import Workers
from vigf_torch.support.words import some

POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Policy:
    """The arguments of `emulate` that say how to run. A trial makes one run, at its `trial_level`."""

    workers: int = 1
    batch_size: int | None = None
    target_nrmse: float | None = None
    target_precision: float | None = None
    retries: int = 0
    harmless_edit: bool = False
    trial_level: int | None = None


class Attempt(NamedTuple):
    """A run to make. One whose worker was lost is started only once more.

    A finished run is made again as a repeat, which shows whether the simulator is down, or to test an edit.
    Neither is recorded as the run's result.
    """

    run: Run
    was_lost: bool = False
    is_repeat: bool = False
    tests_edit: bool = False
    order: int = 0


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
        self._campaign, self._driver, self._settings = campaign, campaign.driver, campaign.settings
        self._simulators, self._budget, self._policy = simulators, budget, policy
        self._workers, self._bar = workers, bar
        self._levels = range(len(simulators)) if policy.trial_level is None else [policy.trial_level]
        self._edits = Edits(campaign, simulators, self._levels, policy.harmless_edit)
        self._troubles = Troubles(campaign, simulators, self._edits.changed)
        self._waiting: deque[Attempt] = deque()
        self._tests_of_edits: deque[Attempt] = deque()
        self._flying: dict[Future[Result], Attempt] = {}
        self._retried: Counter[int] = Counter()
        self._order, self._asking = count(), True
        self._targets = Targets(
            campaign, budget, bar, nrmse=policy.target_nrmse, precision=policy.target_precision
        )
        self.finished: list[Run] = []

    def run(self) -> None:
        """Until the budget is spent or the target is met. Whatever ends it, finished results are kept."""
        try:
            self._look_for_edits()
            self.finished += self._troubles.recover(self._levels)
            lost = self._take_up()
            self._bar.reset_to(self._settings.spend(self._campaign.runs) - self._settings.spend(lost))
            while self._launch():
                self._collect()
            if self._edits.refusal:
                raise CampaignError(self._edits.refusal)
            self._troubles.conclude()
            self._targets.conclude()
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
            ids = [str(attempt.run.id) for attempt in self._flying.values()]
            self._bar.wait(
                f"run{'s' * (len(ids) > 1)} {some(ids, 3)}", lambda: self._on_workers(self._workers.lack)
            )

    def _salvage(self) -> None:
        """Keep the results that are in. A failure may be due to what stopped us, so its run stays pending."""
        for future, attempt in self._flying.items():
            finished = not future.cancel() and future.done() and future.exception() is None
            if finished and future.result().error is None:
                self._record(attempt, future.result())

    def _take_up(self) -> list[Run]:
        """Queue those of a runner's pending runs that are not in hand."""
        in_hand = {attempt.run.id for attempt in (*self._waiting, *self._flying.values())}
        runs = [
            run for run in self._driver.outstanding() if run.id not in in_hand and run.level in self._levels
        ]
        self._waiting.extend(map(Attempt, runs))
        return runs

    def _launch(self) -> bool:
        """Give runs to the free workers, and say whether any run is in flight."""
        while len(self._flying) < self._policy.workers and (attempt := self._next()):
            task = Task(
                self._simulators[attempt.run.level],
                self._campaign.settings.space,
                attempt.run,
                self._edits.session,
            )
            future = self._on_workers(self._workers.submit, task)
            self._flying[future] = attempt._replace(order=next(self._order))
        return bool(self._flying)

    def _next(self) -> Attempt | None:
        if self._troubles.halted or self._edits.refusal or any(future.done() for future in self._flying):
            return None  # A result that is in should be stored, and used, before the next run is chosen.
        self._look_for_edits()
        if self._tests_of_edits:
            return self._tests_of_edits.popleft()
        is_tried = self._policy.trial_level is not None and self.finished
        if is_tried or self._edits.are_untested or self._edits.refusal:
            return None
        if repeat := self._troubles.to_repeat():
            is_out = any(attempt.is_repeat for attempt in self._flying.values())
            return None if is_out else Attempt(repeat, is_repeat=True)
        while self._waiting or self._replenish():
            if self._driver.is_wanted((attempt := self._waiting.popleft()).run):
                return attempt
        return None

    def _look_for_edits(self) -> None:
        runs = self._edits.new_repeats(are_runs_out=bool(self._flying))
        self._tests_of_edits.extend(Attempt(run, tests_edit=True) for run in runs)

    def _queue_again(self, attempt: Attempt) -> None:
        (self._tests_of_edits if attempt.tests_edit else self._waiting).appendleft(attempt)

    def _replenish(self) -> bool:
        """Queue the runs that someone has retried, or else new ones. A batch waits for the one before it."""
        if not (self._policy.batch_size and self._flying) and not self._take_up():
            self._waiting.extend(map(Attempt, self._ask()))
        return bool(self._waiting)

    def _ask(self) -> list[Run]:
        if (level := self._policy.trial_level) is not None:
            with self._driver.transaction():
                return list(self._driver.claim(1, lambda: [level]))
        if not self._asking or not self._budget.affordable() or self._troubles.is_hopeless():
            return []
        self._driver.prepare()
        size = self._policy.batch_size
        if (fresh := self._targets.fresh_runs(most=size or 1)) is not None:
            self._asking = not self._targets.are_met
            return fresh
        runs: list[Run] = []
        with self._driver.transaction():
            wanted = 1 if size is None else sum(lacking(self._campaign.runs, self._settings.initial)) or size
            try:
                for run in self._driver.claim(
                    0 if self._troubles.halted else wanted, self._budget.affordable
                ):
                    runs.append(run)
            except NoRoomError as error:
                self._asking = False
                warn(f"{error} The campaign ends before its budget.")
        return runs

    def _land(self, future: Future[Result]) -> None:
        attempt = self._flying[future]
        is_killed = not future.cancelled() and type(future.exception()).__name__ == "KilledWorker"
        result = Result(None, "lost", "lost") if is_killed else self._on_workers(future.result)
        if result.fault != "lost":
            self._record(attempt, result)
        elif attempt.was_lost:
            error = f"Run {attempt.run.id} was started twice, and its worker ended each time."
            self._record(attempt, result._replace(error=f"{error} {self._workers.limits()}"))
        else:
            self._queue_again(attempt._replace(was_lost=True))
        del self._flying[future]

    def _record(self, attempt: Attempt, result: Result) -> None:
        run = attempt.run
        with self._driver.transaction():
            outcome, result = outcome_for(self._campaign, result)
            may_retry = result.fault != "lost" and not (
                attempt.is_repeat or self._troubles.stops_at(run, result)
            )
            if outcome.failed and may_retry and self._retried[run.id] < self._policy.retries:
                self._retried[run.id] += 1
                self._queue_again(attempt)
                return
            if attempt.tests_edit:
                self._edits.judge(run, outcome)
                return
            if not attempt.is_repeat:
                self._driver.finish(run, outcome)
        self._troubles.note(attempt.order, run, result, outcome, attempt.is_repeat)
        if not attempt.is_repeat:
            self.finished.append(run)
            self._bar.advance(self._settings.cost(run.level), len(having(self.finished, "failed")))

    def _on_workers(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """A task catches its simulator's errors, so any that is left is the executor's."""
        try:
            return call(*arguments)
        except CampaignError:
            raise
        except (Exception, CancelledError) as error:
            raise CampaignError(
                f"The executor broke, so the campaign stopped: {describe(error)}\n"
                "If the simulator crashed it, set a timeout, which gives each run a process of its own."
            ) from error
