"""Running a plugin's model outside a search, where a crash or a hang must not end the command."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from joblib.externals.loky.backend.reduction import dumps

from calibrate.experiment.execution.evaluation import Outcome
from calibrate.experiment.execution.placement import may_crash
from calibrate.experiment.execution.supervisor import Supervisor
from calibrate.experiment.execution.watch import Pace
from calibrate.experiment.study import Study
from calibrate.models.registry import has_installed_plugins, registrations

_Result = TypeVar("_Result")


class _Done(NamedTuple):
    packed: bytes
    seconds: float = 0.0


@dataclass(frozen=True)
class _Errand:
    """Takes the place of an evaluator in a worker."""

    model: str
    registrations: Sequence[Callable[[], None]]
    call: Callable[[], object]

    def prepare(self) -> None:
        for register in self.registrations:
            register()

    def __call__(self, _: object) -> list[_Done]:
        return [_Done(bytes(dumps(self.call())))]


def call_apart(study: Study, call: Callable[[], _Result], evaluations: int) -> _Result:
    """Make the call in a worker, which gets the time limit of so many evaluations.

    A script's code stays in this process, since it may rely on what the script has set up.
    """
    if not (may_crash(study) and (study.settings.plugins or has_installed_plugins())):
        return call()
    try:
        packed = bytes(dumps(_Errand(study.settings.model, registrations(), call)))
    except Exception:  # The run has already warned that such a model cannot be sent.
        return call()
    limit_s = evaluations * (study.settings.search.time_limit_s or 0)
    with closing(Supervisor(packed, limit_s, Pace(lambda *_: None))) as supervisor:
        nothing: Any = None
        answer: Any = supervisor([nothing])[0]
    if isinstance(answer, Outcome):
        raise ChildProcessError(answer.score.message)
    return pickle.loads(answer.packed)
