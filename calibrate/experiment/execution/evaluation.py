"""What a worker does: score parameter values against the study's targets."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.scorer import Score, Scorer
from calibrate.models.registry import find_model

# Above this, each target's loss is kept only for the best fits, or a run would take gigabytes.
_MOST_TARGETS_KEPT = 2000


class Request(NamedTuple):
    rules: str
    values: Sequence[float]
    weights: Mapping[str, float]
    seed: int
    only: frozenset[int] | None = None
    cutoff: float = math.inf
    wants_residuals: bool = False
    is_held_out: bool = False


class Outcome(NamedTuple):
    score: Score
    seconds: float


@dataclass(frozen=True)
class Evaluator:
    """All that a worker needs, sent to it once.

    `set_makers` turn a combination's values into the set of an individual.
    """

    model: str
    set_makers: Mapping[str, Callable[[Sequence[float], str, int], ParameterSet]]
    scorer: Scorer
    seeds: int

    def __call__(self, request: Request) -> Score:
        model, make_set = find_model(self.model), self.set_makers[request.rules]
        sets = {
            individual: model.complete(make_set(request.values, individual, request.seed))
            for individual in self.scorer.individuals
        }
        score = self.scorer.score(
            model,
            sets,
            request.weights,
            only=request.only,
            is_held_out=request.is_held_out,
            cutoff=request.cutoff,
            seeds=self.seeds,
        )
        if not request.wants_residuals:
            score = score._replace(residuals=None)
            if score.target_losses is not None and len(score.target_losses) > _MOST_TARGETS_KEPT:
                score = score._replace(target_losses=None)
        return score
