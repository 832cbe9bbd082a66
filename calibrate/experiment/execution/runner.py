"""Running many searches at once on one pool, storing each evaluation and replaying stored ones."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from threadpoolctl import threadpool_limits

from calibrate.errors import InputError, warn
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.jobs import Job
from calibrate.experiment.execution.tasks import score_of
from calibrate.experiment.run_folder import replay
from calibrate.experiment.run_folder.attempts import DRAWS, WAVES
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.loss.score import FAILED, OK, Score
from calibrate.progress import Bar, progress_bar
from calibrate.search.stepping import Batch, Stepper
from calibrate.workers import CRASH, TIME_LIMIT, Answer, Pool

# A few examples show where the trouble lies; every failure is stored with its values.
_MOST_WARNINGS = 3
_FAILURES_THAT_STOP = 100


@dataclass
class _Active:
    """A job under way, and the batch that it waits for. It ends before evaluation `stop`."""

    job: Job
    search: int
    stepper: Stepper
    stop: int
    first: int = 0
    scores: dict[int, Score] = field(default_factory=dict)
    size: int = 0
    wants_residuals: bool = False
    is_cut_short: bool = False  # The budget ends within the batch.
    succeeded: bool = False
    converged: bool = False
    rounded: bool = False


@dataclass
class _Chunk:
    active: _Active
    numbers: list[int]
    requests: list[Request]


def run_jobs(run: Run, pool: Pool, jobs: Sequence[Job], title: str, *, progress: bool) -> None:
    """Bring every job to its end. The stored result does not depend on the pool."""
    unfinished = [job for job in jobs if not run.store.is_finished(job.key, job.budget)]
    if unfinished:
        total = sum(job.expected for job in jobs)
        left = sum(max(job.expected - run.store.count(job.key), 0) for job in unfinished)
        with (
            progress_bar(title, total, done=total - left, show=progress) as bar,
            threadpool_limits(1),
        ):
            _Coordinator(run, pool, bar).run(unfinished)


class _Coordinator:
    def __init__(self, run: Run, pool: Pool, bar: Bar) -> None:
        self._run, self._pool, self._bar = run, pool, bar
        self._active: dict[int, _Active] = {}
        self._queue: deque[tuple[_Active, int, Request]] = deque()
        self._in_flight = 0
        self._best: dict[str, tuple[float, str]] = {}
        self._warnings = 0

    def run(self, jobs: Sequence[Job]) -> None:
        waiting = deque(jobs)
        try:
            while waiting or self._active:
                slots, chunk_size = self._pool.slots(), self._pool.chunk_size()
                # Searches start only as they are needed to keep the workers busy, so they finish
                # one after another and an unfinished run holds whole ones.
                while waiting and len(self._queue) < (slots - self._in_flight) * chunk_size:
                    self._start(waiting.popleft())
                while self._queue and self._in_flight < slots:
                    self._send(
                        min(chunk_size, math.ceil(len(self._queue) / (slots - self._in_flight)))
                    )
                for chunk, answers in self._pool.collect() if self._in_flight else ():
                    self._receive(chunk, answers)
        finally:
            for active in self._active.values():
                active.stepper.close()

    def _start(self, job: Job) -> None:
        study = self._run.study
        search = self._run.store.open_search(
            job.key, study.spaces[job.key.rules].names, study.loss.terms
        )
        if job.restart and (restart := replay.last_restart(self._run, job.key)):
            stop = job.budget + self._run.store.gaps_before(job.key, restart.first)
            active = _Active(job, search, Stepper(job.restart(restart)), stop, restart.first)
            active.succeeded = restart.values is not None
        else:
            active = _Active(job, search, Stepper(job.search), job.budget)
        self._active[search] = active
        self._advance(active)

    def _advance(self, active: _Active) -> None:
        """Step a search through what is stored, until it asks for something new or ends."""
        job, store = active.job, self._run.store
        space = self._run.study.spaces[job.key.rules]
        while len(active.scores) == active.size:
            scores = [active.scores[active.first + row] for row in range(active.size)]
            active.first += active.size
            active.succeeded |= any(score.status != FAILED for score in scores)
            answer = [score.residuals if active.wants_residuals else score.loss for score in scores]
            # Even with its budget spent, a search is told its last losses, to see if it stalls.
            batch = None if active.is_cut_short else active.stepper.step(answer)
            is_over = batch is None or active.first >= active.stop
            if (
                job.must_succeed
                and not active.succeeded
                and (is_over or active.first >= _FAILURES_THAT_STOP)
            ):
                self._stop_for_failures(job.key)
            if active.stepper.has_converged and not active.converged:
                active.converged = True
                store.mark_converged(job.key, True)
            if batch is None or is_over:
                store.mark_stopped(job.key, has_ended=batch is None and not active.is_cut_short)
                self._bar.advance(max(job.expected - store.count(job.key), 0))
                self._active.pop(active.search).stepper.close()
                return
            values = space.values_at(batch.points[: active.stop - active.first]).tolist()
            active.size, active.wants_residuals = len(values), batch.wants_residuals
            active.scores, active.is_cut_short = {}, len(values) < len(batch.points)
            for stored in store.evaluations(job.key, active.first, active.first + active.size):
                asked = values[stored.number - active.first]
                if not replay.stands_for(stored, asked, batch.wants_residuals, space):
                    self._begin_again(active)
                    return
                if stored.values != asked and job.restart and not active.rounded:
                    active.rounded = True
                    replay.record_rounding(self._run, job.key)
                self._take(active, stored.number, stored.score)
            self._enqueue(active, values, batch)

    def _enqueue(self, active: _Active, values: list[list[float]], batch: Batch) -> None:
        for number, (point, cutoff) in enumerate(
            zip(values, batch.cutoffs, strict=False), active.first
        ):
            if number not in active.scores:
                request = active.job.request._replace(
                    values=point, cutoff=float(cutoff), wants_residuals=batch.wants_residuals
                )
                if active.job.tailor:
                    request = active.job.tailor(number, request)
                self._queue.append((active, number, request))

    def _begin_again(self, active: _Active) -> None:
        """A search goes on from its best. A sample is read as a whole, so it is drawn anew."""
        job, store = active.job, self._run.store
        self._active.pop(active.search).stepper.close()
        if job.restart:
            replay.record_restart(self._run, job.key)
            store.mark_converged(job.key, False)
        else:
            self._bar.advance(-store.count(job.key))
            store.set_aside(active.search)
        self._start(job)

    def _send(self, most: int) -> None:
        chunk = _Chunk(self._queue[0][0], [], [])
        while self._queue and self._queue[0][0] is chunk.active and len(chunk.numbers) < most:
            _, number, request = self._queue.popleft()
            chunk.numbers.append(number)
            chunk.requests.append(request)
        self._pool.submit(chunk, chunk.requests)
        self._in_flight += 1

    def _receive(self, chunk: _Chunk, answers: list[Answer]) -> None:
        active, key = chunk.active, chunk.active.job.key
        self._in_flight -= 1
        rows = [
            (Evaluation(number, list(request.values), score_of(answer)), answer.seconds)
            for number, request, answer in zip(chunk.numbers, chunk.requests, answers, strict=True)
        ]
        self._run.store.add(active.search, rows)
        for (number, values, score), _ in rows:
            if score.failure in (CRASH, TIME_LIMIT):
                self._warn_of_failure(key.rules, values, score.message)
            self._take(active, number, score)
        best = self._best.get(key.weights)
        steps = sum(number < active.job.expected for number in chunk.numbers)
        self._bar.advance(steps, f"best loss {best[0]:.4g} ({best[1]})" if best else "")
        self._advance(active)

    def _warn_of_failure(self, rules: str, values: Sequence[float], message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            warn(
                f"{self._run.study.named_values(rules, values)} ended in "
                f"{message}. That evaluation counts as failed, and the run goes on"
            )

    def _take(self, active: _Active, number: int, score: Score) -> None:
        active.scores[number] = score
        key = active.job.key
        is_of_all_targets = not active.job.request.only and key.purpose not in (WAVES, DRAWS)
        if score.status == OK and key.weights and is_of_all_targets:
            self._best[key.weights] = min(
                self._best.get(key.weights, (math.inf, "")), (score.loss, key.rules)
            )

    def _stop_for_failures(self, key: Key) -> None:
        store = self._run.store
        count, message = store.count(key), store.commonest_failure()
        store.forget_failed_searches()  # So that mending the cause is enough to carry on.
        raise InputError(
            f"{self._run.study.name}: all {count} evaluations of {key.rules} failed, "
            f"most often with {message}"
        )
