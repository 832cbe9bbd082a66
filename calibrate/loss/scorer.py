"""Growing a tree once and scoring it against every target on the way."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.comparison import Comparison, Observer, observable_scales
from calibrate.loss.density import Density
from calibrate.loss.targets import Target
from calibrate.loss.weights import TERMS
from calibrate.models.protocol import GrowthEnded, Model

OLDEST_AGE = 100
_STALLED_YEARS = 10

OK, ABANDONED, FAILED = "ok", "abandoned", "failed"


class Score(NamedTuple):
    """The outcome of one evaluation.

    `status` is ok, dead, oversize, stunted (it never reached a target's height), abandoned (its
    loss was already past the cutoff, and is a lower bound) or failed (the loss is infinite).
    """

    loss: float
    terms: tuple[float, ...]  # unweighted, in the order of `Scorer.terms`
    status: str
    message: str = ""
    residuals: Floats | None = None  # weighted


@dataclass(frozen=True)
class _Meeting:
    """When a simulated individual meets some targets: at an age, or else at a height."""

    individual: str
    age: int | None
    height_m: float
    comparison: Comparison
    rows: slice


class _Outcome(NamedTuple):
    meeting: _Meeting
    age: int
    residuals: Floats
    ending: tuple[str, str] | None = None  # status and message, if the tree never got there


class Scorer:
    """The loss of a parameter set. With `individuals`, each named tree is grown by itself."""

    def __init__(
        self,
        targets: Sequence[Target],
        density: Density,
        *,
        individuals: bool = False,
        oldest_age: int = OLDEST_AGE,
    ) -> None:
        self._oldest_age = oldest_age
        groups: dict[tuple[str, int | None, float], dict[int, Target]] = defaultdict(dict)
        named: dict[str, list[Target]] = defaultdict(list)
        for number, target in enumerate(targets):
            individual = target.individual if individuals else ""
            height_m = target.values["height_m"] if target.age is None else 0.0
            groups[individual, target.age, height_m][number] = target
            named[individual].append(target)
        self.individuals = tuple(named)
        scales = {individual: observable_scales(own) for individual, own in named.items()}

        self._meetings: list[_Meeting] = []
        terms: list[str] = []
        for key, members in groups.items():
            comparison = Comparison(members, density, scales[key[0]])
            rows = slice(len(terms), len(terms) + len(comparison.term))
            self._meetings.append(_Meeting(*key, comparison, rows))
            terms += comparison.term
        self.terms = tuple(term for term in dict.fromkeys([*TERMS, *terms]) if term in terms)
        self._term = np.array([self.terms.index(term) for term in terms], dtype=np.int64)
        self._owner = np.concatenate([meeting.comparison.owner for meeting in self._meetings])

    def score(
        self,
        model: Model,
        sets: Mapping[str, ParameterSet],
        weights: Mapping[str, float],
        *,
        only: Collection[int] | None = None,
        cutoff: float = math.inf,
        seeds: int = 1,
    ) -> Score:
        """Score a complete set for each individual.

        `only` holds the numbers of the targets to count. Residuals are averaged over `seeds`
        trees, grown from consecutive seeds. Growth stops once the loss is past `cutoff`.
        """
        term_weights = np.array([weights.get(term, 0.0) for term in self.terms])
        counted = (
            np.ones(len(self._term)) if only is None else np.isin(self._owner, list(only)) * 1.0
        )
        factors = np.sqrt(term_weights)[self._term] * counted
        residuals, so_far = np.zeros(len(self._term)), 0.0
        status, message, left = OK, "", len(self._meetings)
        unweighted = [term for term in self.terms if not weights.get(term)]
        for meeting, _, found, ending in self._meet_all(model, sets, counted, seeds, unweighted):
            residuals[meeting.rows] += found / seeds
            status, message = ending or (status, message)
            # The terms only grow with further targets, but an average over seeds could fall.
            so_far += float(np.square(found * factors[meeting.rows]).sum())
            left -= 1
            if seeds == 1 and left and so_far > cutoff * (1 + 1e-9) and not ending:
                status = ABANDONED
                break
        terms = np.bincount(self._term, residuals**2 * counted, len(self.terms))
        loss = float((terms * term_weights).sum())
        return Score(loss, tuple(terms.tolist()), status, message, residuals * factors)

    def ages(self, model: Model, sets: Mapping[str, ParameterSet]) -> dict[int, int]:
        """The age at which the tree meets each target that it reaches, by the target's number."""
        met = self._meet_all(model, sets, np.ones(len(self._term)), 1, self.terms)
        return {
            int(number): found.age
            for found in met
            if not found.ending
            for number in found.meeting.comparison.owner
        }

    def _meet_all(
        self,
        model: Model,
        sets: Mapping[str, ParameterSet],
        counted: Floats,
        seeds: int,
        unweighted: Collection[str],
    ) -> Iterator[_Outcome]:
        for individual, parameters in sets.items():
            meetings = [
                meeting
                for meeting in self._meetings
                if meeting.individual == individual and counted[meeting.rows].any()
            ]
            for offset in range(seeds if meetings else 0):
                yield from self._meet(
                    model, replace(parameters, seed=parameters.seed + offset), meetings, unweighted
                )

    def _meet(
        self,
        model: Model,
        parameters: ParameterSet,
        meetings: list[_Meeting],
        unweighted: Collection[str],
    ) -> Iterator[_Outcome]:
        """Yield each meeting's residuals as the tree grows, and how it ended if it never came."""
        by_age = {meeting.age: meeting for meeting in meetings if meeting.age is not None}
        by_height = sorted((m for m in meetings if m.age is None), key=lambda m: -m.height_m)
        years = max([*by_age, self._oldest_age if by_height else 0])
        age, tallest_m, taller_at = 0, 0.0, 0
        try:
            for stage in model.grow(parameters, years):
                age, observer = stage.age, Observer(stage)
                if age in by_age:
                    meeting = by_age.pop(age)
                    yield _Outcome(meeting, age, meeting.comparison.residuals(observer, unweighted))
                if by_height:
                    height_m = observer.value("height_m")
                    # This year is the nearest if the next, at the same pace, would be further off.
                    reach_m = height_m + max(height_m - tallest_m, 0) / 2 * (tallest_m > 0)
                    while age and by_height and by_height[-1].height_m <= reach_m:
                        meeting = by_height.pop()
                        yield _Outcome(
                            meeting, age, meeting.comparison.residuals(observer, unweighted)
                        )
                    if height_m > tallest_m:
                        tallest_m, taller_at = height_m, age
                if not by_age and (not by_height or age - taller_at >= _STALLED_YEARS):
                    break
            if by_age:
                raise InputError(f"the model gave no stage at age {min(by_age)}")
            ending = ("stunted", f"only {tallest_m:.2f} m tall at age {age}")
        except GrowthEnded as error:
            ending = (error.status, f"after year {age}: {error}")
        # Worse than having no tree at all, and the more so the further it fell short.
        for meeting in [*by_age.values(), *by_height]:
            reached = age / meeting.age if meeting.age else tallest_m / (meeting.height_m or 1.0)
            residuals = meeting.comparison.of_no_tree * math.sqrt(2 - min(reached, 1))
            yield _Outcome(meeting, age, residuals, ending)
