"""A growing tree meets its targets: each at its age, or else at its height."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.comparison import Comparison, MeanComparison, Observer
from calibrate.models.protocol import GrowthEnded, Model, Stage

_STALLED_YEARS = 10


@dataclass(frozen=True, eq=False)
class Meeting:
    """The targets that one simulated individual meets at one stage.

    `rows` is the place of its residuals, and `cells` that of the `recorded` simulated values.
    """

    individual: str
    age: int | None
    height_m: float
    comparison: Comparison | MeanComparison
    rows: slice
    recorded: Sequence[str]
    cells: slice


class Met(NamedTuple):
    meeting: Meeting
    age: int
    residuals: Floats
    simulated: Sequence[float] | float = math.nan
    ending: tuple[str, str] | None = None  # status and message, if the tree never got there


@dataclass(frozen=True)
class Grower:
    """Grows trees for one evaluation. The model need not give what only `unweighted` terms use."""

    model: Model
    unweighted: Collection[str]
    oldest_age: int
    specific_needle_area: float

    def meet(
        self,
        parameters: ParameterSet,
        meetings: Sequence[Meeting],
        heights_m: dict[int, float] | None = None,
    ) -> Iterator[Met]:
        """Yield each meeting as the tree grows, and how the tree ended if one never came.

        `heights_m` is filled by age: at each meeting, and wherever the model has it ready.
        """
        by_age = {meeting.age: meeting for meeting in meetings if meeting.age is not None}
        by_height = sorted((m for m in meetings if m.age is None), key=lambda m: -m.height_m)
        years = max([*by_age, self.oldest_age if by_height else 0])
        age, tallest_m, taller_at = 0, 0.0, 0
        try:
            for stage in self.model.grow(parameters, years):
                age, observer = stage.age, Observer(stage, self.specific_needle_area)
                if heights_m is not None and (age in by_age or _has_height(stage)):
                    heights_m[age] = observer.finite_value("height_m")
                if age in by_age:
                    yield self._met(by_age.pop(age), age, observer)
                if by_height:
                    height_m = observer.value("height_m")
                    # This year is the nearest if the next, at the same pace, would be further off.
                    reach_m = height_m + max(height_m - tallest_m, 0) / 2 * (tallest_m > 0)
                    while age and by_height and by_height[-1].height_m <= reach_m:
                        yield self._met(by_height.pop(), age, observer)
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
            yield Met(meeting, age, residuals, ending=ending)

    def _met(self, meeting: Meeting, age: int, observer: Observer) -> Met:
        residuals = meeting.comparison.residuals(observer, self.unweighted)
        return Met(meeting, age, residuals, list(map(observer.value_if_given, meeting.recorded)))


def _has_height(stage: Stage) -> bool:
    height_m = stage.observe("height_m")
    return height_m is not None and math.isfinite(height_m)
