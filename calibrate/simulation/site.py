"""Reading a stand's site quality from its own height, in as few growths of its tree as possible."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from calibrate.formats.parameter_sets import ParameterSet

# A tree that misses its stand's height by more than this has not reached it. A whorl is less.
HEIGHT_MISSED_SHARE = 0.1
# Lengths along the site's scale are in units of its logarithm.
_LONGEST_STEP = math.log(2)
_STEP_PAST_AN_END = math.log(1.3)
_USUAL_SLOPE = 0.8  # of log height; it only guides the first steps
_FLATTEST_SLOPE = 0.05
# A tree of this share of the stand's age costs little, and already shows where it is heading.
_SAPLING_SHARE = 0.4
_LOWEST_M = 1e-3


@dataclass(frozen=True)
class Site:
    """A model's site parameter, its bounds, and the share by which a height may be missed.

    Every stand's trials begin on the site `usual`.
    """

    parameter: str
    low: float
    high: float
    tolerance: float
    usual: float
    most_growths: int = 12

    def placed(self, parameters: ParameterSet, value: float) -> ParameterSet:
        return replace(parameters, values=parameters.values | {self.parameter: value})

    def place_of(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return math.log(value) if self.low > 0 else 2 * value / (self.high - self.low)

    def value_at(self, place: float) -> float:
        value = math.exp(place) if self.low > 0 else place * (self.high - self.low) / 2
        # Rounded, so that the last digit of another processor's sum grows no other tree.
        digits = 2 - math.floor(math.log10(self.tolerance))
        return min(max(float(f"{value:.{digits}e}"), self.low), self.high)


class Trial(NamedTuple):
    """A tree grown on one site. `miss` is infinite if it ended early, after so many `years`."""

    miss: float
    years: int
    is_last: bool = False  # No other site is worth trying.


def height_miss(measured_m: Mapping[int, float], grown_m: Mapping[int, float]) -> float:
    """The mean logarithm of grown over measured height."""
    ratios = [max(grown_m[age], _LOWEST_M) / height_m for age, height_m in measured_m.items()]
    return math.fsum(map(math.log, ratios)) / len(ratios)


def first_guess(
    site: Site,
    heights_m: Mapping[int, float],
    sapling: Callable[[float, tuple[int, int]], Mapping[int, float]],
) -> float:
    """Carry a young tree's pace on to the stand's age. `sapling` gives its heights at two ages."""
    age, place = max(heights_m), site.place_of(site.usual)
    later = max(round(_SAPLING_SHARE * age), 2)
    earlier = later - max(later // 3, 1)
    grown_m = sapling(site.value_at(place), (earlier, later)) if later < age else {}
    if later in grown_m:
        since = earlier if earlier in grown_m else 0
        pace_m = (grown_m[later] - grown_m.get(since, 0.0)) / (later - since)
        miss = height_miss({age: heights_m[age]}, {age: grown_m[later] + pace_m * (age - later)})
        place += _limited(-miss / _USUAL_SLOPE)
    return site.value_at(place)


def solve(site: Site, first: float, grow: Callable[[float], Trial]) -> float:
    """Of the sites that were tried, the one whose tree came nearest to the stand's height."""
    trials: dict[float, Trial] = {}
    value: float | None = first
    while value is not None and value not in trials and len(trials) < site.most_growths:
        trials[value] = grow(value)
        if trials[value].is_last:
            break
        place = _next_place(site, {site.place_of(at): each.miss for at, each in trials.items()})
        value = None if place is None else site.value_at(place)
    # Of trees that all ended early, the one that lasted longest.
    return min(trials, key=lambda at: (abs(trials[at].miss), -trials[at].years))


def _next_place(site: Site, misses: Mapping[float, float]) -> float | None:
    """A secant step, kept between a short tree and a tall one; None when there is no hope."""
    tolerance, slope = site.tolerance, _USUAL_SLOPE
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
        slope = _FLATTEST_SLOPE / 10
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
    if living and abs(step) > 2 * (site.place_of(site.high) - site.place_of(site.low)):
        return None  # The height hardly answers to the site.
    return place + _limited(step)


def _limited(step: float) -> float:
    return min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
