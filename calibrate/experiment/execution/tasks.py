"""How workers run a study's model, and what its failures mean to a run."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from calibrate.errors import InputError
from calibrate.experiment.execution.evaluation import Request, evaluate
from calibrate.experiment.study import Study
from calibrate.loss.score import FAILED, Score
from calibrate.models.registry import find_model, has_installed_plugins, is_own_code, registrations
from calibrate.workers import Answer, Isolation, Pool, Task, map_items, open_workers

SINGLE_PROCESS = "CALIBRATE_SINGLE_PROCESS"

_Result = TypeVar("_Result")


def study_task(
    study: Study, function: Callable[[Any], Any], describe: Callable[[Any], str] = str
) -> Task:
    """The task of calling a function that runs the study's model."""
    return Task(
        function,
        set_up=[*registrations(), partial(find_model, study.settings.model)],
        time_limit_s=study.settings.search.time_limit_s,
        isolation=_isolation(study),
        describe=describe,
        name="the model",
        overdue_advice="If it hangs, stop the run, set time_limit_s under [search], "
        "and run the same command again",
    )


def evaluation_task(study: Study) -> Task:
    def describe(request: Request) -> str:
        return f"an evaluation of {study.named_values(request.rules, request.values)}"

    return study_task(study, partial(evaluate, study), describe)


def score_of(answer: Answer) -> Score:
    failure = answer.failure
    return Score(math.inf, (), FAILED, failure.message, failure.kind) if failure else answer.value


@contextmanager
def one_worker(study: Study) -> Iterator[Pool]:
    """A pool for a few evaluations, where nobody has asked for a number of jobs."""
    task = evaluation_task(study)
    if task.isolation is Isolation.UNLESS_ONE_JOB:
        task = replace(task, isolation=Isolation.ALWAYS)
    with open_workers(1) as workers, workers.pool(task) as pool:
        yield pool


def call_apart(study: Study, function: Callable[[], _Result], evaluations: int) -> _Result:
    """Call a plugin's model in a worker, which gets the time limit of so many evaluations."""
    task = study_task(study, lambda _: function())
    if task.isolation is not Isolation.ALWAYS:
        return function()
    limit_s = task.time_limit_s and evaluations * task.time_limit_s
    task = replace(task, time_limit_s=limit_s, overdue_advice="")
    with open_workers(1) as workers, workers.pool(task) as pool:
        ((_, answer),) = map_items(pool, [None])
    if answer.failure:
        raise InputError(answer.failure.input_error or answer.failure.message)
    return answer.value


def _isolation(study: Study) -> Isolation:
    """Users' code gets a process of its own, unless they ask to have it here, as for a debugger."""
    is_own = any(is_own_code(study.settings.model, rules) for rules in study.spaces)
    if not is_own or os.environ.get(SINGLE_PROCESS):
        return Isolation.NEVER
    # A script that registers a function and asks for one job may rely on sharing its variables.
    is_plugin = study.settings.plugins or has_installed_plugins()
    return Isolation.ALWAYS if is_plugin else Isolation.UNLESS_ONE_JOB
