"""Reading a stand's site quality from its height, in as few growths of its tree as possible."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrate.loss.stands import Stand

_MOST_GROWTHS = 12
# Lengths along the site's scale are in units of its logarithm.
_LONGEST_STEP = math.log(2)
_STEP_PAST_AN_END = math.log(1.3)
_USUAL_SLOPE = 0.7  # of log height; it only guides the first steps
_FLATTEST_SLOPE = 0.05
# Other stands' growths guide a guess the more, the nearer they are in log height and log density.
_NEAR = np.array([0.15, 0.7])
_GROWTHS_REMEMBERED = 40
_PULL_OF_THE_USUAL = 0.003
# If the oldest stands all miss by so much, and then the youngest and a middling one too, the fault
# is not in the site, and solving the rest is a waste of a search's time.
_HOPELESS_MISS, _OLDEST_TRIED, _STANDS_TRIED = 0.3, 3, 5


@dataclass(frozen=True)
class Site:
    """A model's site parameter, its bounds, and the share by which a height may be missed."""

    parameter: str
    low: float
    high: float
    tolerance: float

    def place_of(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return math.log(value) if self.low > 0 else 2 * value / (self.high - self.low)

    def value_at(self, place: float) -> float:
        value = math.exp(place) if self.low > 0 else place * (self.high - self.low) / 2
        # Rounded, so that the last digit of another processor's sum grows no other tree.
        digits = 2 - math.floor(math.log10(self.tolerance))
        return min(max(float(f"{value:.{digits}e}"), self.low), self.high)


class Growth(NamedTuple):
    """A tree grown on one site: its heights by age, how it ended, and whatever was scored."""

    site: float
    heights_m: Mapping[int, float]
    ending: str
    scored: Any


def height_miss(stand: Stand, growth: Growth) -> float:
    """The mean logarithm of grown over measured height; infinite if the tree ended early."""
    if growth.ending:
        return math.inf if growth.ending == "oversize" else -math.inf
    ratios = [max(growth.heights_m[age], 1e-3) / m for age, m in stand.heights_m.items()]
    return sum(map(math.log, ratios)) / len(ratios)


class SiteSolver:
    """Solves the stands of one evaluation. Each starts from what the earlier ones' trees showed."""

    def __init__(self, site: Site, *, may_give_up: bool = False) -> None:
        self._site, self._may_give_up = site, may_give_up
        self._ends = site.place_of(site.low), site.place_of(site.high)
        self._earlier: list[tuple[float, float, Mapping[int, float]]] = []
        self._misses: list[float] = []

    def in_order(self, stands: Iterable[Stand]) -> Iterator[Stand]:
        """The oldest come first, since their trees pass through the ages of all the others."""
        waiting = sorted(stands, key=lambda stand: -stand.oldest_age)
        while waiting:
            tried = len(self._misses)
            if _OLDEST_TRIED <= tried < _STANDS_TRIED and self._is_hopeless():
                yield waiting.pop(-1 if tried == _OLDEST_TRIED else len(waiting) // 2)
            else:
                yield waiting.pop(0)

    def _is_hopeless(self) -> bool:
        return self._may_give_up and all(_HOPELESS_MISS < miss < math.inf for miss in self._misses)

    def solve(self, stand: Stand, usual: float, grow: Callable[[float], Growth]) -> Growth:
        """The growth nearest to the stand's height. `usual` is a site to try for want of others."""
        if len(self._misses) == _STANDS_TRIED and self._is_hopeless():
            return grow(self._site.value_at(self._site.place_of(usual)))
        place, slope = self._guess(stand, self._site.place_of(usual))
        growths: dict[float, Growth] = {}
        misses: dict[float, float] = {}
        while place is not None and len(growths) < _MOST_GROWTHS:
            value = self._site.value_at(place)
            if (place := self._site.place_of(value)) in growths:
                break
            growths[place] = grow(value)
            misses[place] = height_miss(stand, growths[place])
            self._earlier.append((place, _log_density(stand), growths[place].heights_m))
            place = self._next(misses, slope)
        # Of trees that all ended early, the one that lasted longest.
        best = min(growths, key=lambda at: (abs(misses[at]), -len(growths[at].heights_m)))
        self._misses.append(abs(misses[best]))
        return growths[best]

    def _guess(self, stand: Stand, usual: float) -> tuple[float | None, float]:
        """Regress the earlier trees' heights at this stand's age on their site and density."""
        age = max(stand.heights_m)
        rows = np.array(
            [
                (place, math.log(height_m / stand.heights_m[age]), density - _log_density(stand))
                for place, density, heights_m in self._earlier[-_GROWTHS_REMEMBERED:]
                if (height_m := heights_m.get(age, 0.0)) > 0
            ]
        )
        if not len(rows):
            return usual, _USUAL_SLOPE
        weights = (1 + np.square(rows[:, 1:] / _NEAR).sum(axis=1)) ** -3
        weights /= weights.sum()
        place, miss, density = centre = weights @ rows
        centred = rows - centre
        moments = (centred.T * weights) @ centred
        pull = _PULL_OF_THE_USUAL * np.array([1.0, 4.0])
        slope, by_density = np.linalg.solve(
            moments[::2, ::2] + np.diag(pull), moments[::2, 1] + pull * (_USUAL_SLOPE, 0)
        )
        if abs(slope) < _FLATTEST_SLOPE:
            return float(place), _USUAL_SLOPE
        step = np.clip((by_density * density - miss) / slope, -_LONGEST_STEP, _LONGEST_STEP)
        return float(place + step), float(slope)

    def _next(self, misses: Mapping[float, float], slope: float) -> float | None:
        """A secant step, kept between a short tree and a tall one; None when there is no hope."""
        tolerance = self._site.tolerance
        place, *others = sorted(misses, key=lambda at: abs(misses[at]))
        miss = misses[place]
        if abs(miss) <= tolerance:
            return None
        if math.isinf(miss):
            place = (max if miss < 0 else min)(misses)
            miss = misses[place]
        across = [at for at in misses if misses[at] * miss < 0]
        living = [at for at in others if math.isfinite(misses[at])]
        if living and abs(rise := misses[living[0]] - miss) > tolerance:
            slope = rise / (living[0] - place)
        elif living and abs(living[0] - place) * _FLATTEST_SLOPE > tolerance:
            slope = math.copysign(_FLATTEST_SLOPE, slope) / 10
        step = -miss / slope
        if across:
            far = min(across, key=lambda at: abs(at - place))
            near = min((at for at in misses if at not in across), key=lambda at: abs(at - far))
            if abs(far - near) < tolerance:
                return None  # The height jumps over the stand's.
            if math.isinf(misses[far]) and abs(far - near) < abs(miss) / 2:
                return None  # Trees end early long before they are the stand's height.
            is_between = min(near, far) < place + step < max(near, far)
            return place + step if is_between else (near + far) / 2
        if math.isinf(miss):
            return place - math.copysign(_STEP_PAST_AN_END * len(misses), miss)
        if living and abs(step) > 2 * (self._ends[1] - self._ends[0]):
            return None  # The height hardly answers to the site.
        return place + min(max(step, -_LONGEST_STEP), _LONGEST_STEP)


def _log_density(stand: Stand) -> float:
    return math.log(max(stand.density[-1][1], 1.0)) if stand.density else 0.0
