"""Visits between whole years. Models grow a year at a time, and a young stand grows fast."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from calibrate.loss.targets import Target, whole_age
from calibrate.notes import Note
from calibrate.tree.quantities import NEEDLE_MASS
from calibrate.words import listed

# Rounding an age by less than this share changes a size by about a sampling error or less.
_NEGLIGIBLE_SHARE = 0.05
# Measuring a stand may take some weeks, or a season in an old one, where little changes.
_VISIT_YEARS, _VISIT_SHARE = (0.07, 0.45), 0.02
_YOUNGEST_EXTRAPOLATED = 2  # years; before that, half a year is too much of a stand's life


def is_far_from_whole(target: Target) -> bool:
    return abs(target.years - (target.age or 0)) > _NEGLIGIBLE_SHARE * (target.age or 0)


def as_visits(targets: Sequence[Target]) -> list[Target]:
    """Give one exact age to the rows of a stand that were measured at nearly one time."""
    between = {target.stand for target in targets if target.exact_age}
    ages: dict[str, set[float]] = defaultdict(set)
    for target in targets:
        if target.stand in between:
            ages[target.stand].add(target.years)
    middle: dict[tuple[str, float], float] = {}
    for stand, own in ages.items():
        left = sorted(own)
        while left:
            span = min(max(_VISIT_SHARE * left[0], _VISIT_YEARS[0]), _VISIT_YEARS[1])
            visit = [age for age in left if age <= left[0] + span]
            middle |= {(stand, age): fmean(visit) for age in visit}
            left = left[len(visit) :]
    return [
        replace(each, age=whole_age(age, each.label), exact_age=age if age % 1 else None)
        if (age := middle.get((each.stand, each.years), each.years)) != each.years
        else each
        for each in targets
    ]


def on_whole_years(means: Sequence[Target]) -> tuple[list[Target], list[Note]]:
    """Each year gets its nearest visit, moved to it along the stand's growth if that matters."""
    stands: dict[str, list[Target]] = defaultdict(list)
    for mean in means:
        if mean.tree is None:
            stands[mean.stand].append(mean)
    placed: dict[Target, Target | None] = {}
    for visits in stands.values():
        taken = set()
        for visit in sorted(
            visits, key=lambda each: (abs(each.years - (each.age or 0)), each.years)
        ):
            age = visit.age or 0
            if age in taken and visit.years == age - 0.5 and age > _YOUNGEST_EXTRAPOLATED:
                age -= 1  # It is as near to the year before.
            if visit.exact_age:
                placed[visit] = None if age in taken else _moved(replace(visit, age=age), visits)
            taken.add(age)
    notes = []
    if moved := [old for old, new in placed.items() if new and not new.exact_age]:
        sentence = (
            "models grow by whole years, so these visits were moved to one along their stand's "
            f"own growth: {_named(moved)}"
        )
        notes.append(Note("ages-interpolated", sentence))
    if unused := [old for old, new in placed.items() if not new]:
        sentence = (
            "models grow by whole years, and another visit is nearer to the year of these, so "
            f"they are not compared: {_named(unused)}"
        )
        notes.append(Note("visits-left-out", sentence))
    return [new for mean in means if (new := placed.get(mean, mean))], notes


def notes_on_rounding(targets: Sequence[Target]) -> list[Note]:
    if not (rounded := [each for each in targets if is_far_from_whole(each)]):
        return []
    sentence = (
        "models grow by whole years, so these are compared at the nearest one, when the trees "
        f"were of another size: {_named(rounded)}"
    )
    return [Note("ages-rounded", sentence)]


def _named(visits: Sequence[Target]) -> str:
    return listed((f"{each.label} at {each.years:.3g} years" for each in visits), 6)


def _moved(visit: Target, visits: Sequence[Target]) -> Target:
    """It keeps its exact age unless all its values could be moved."""
    if not is_far_from_whole(visit):
        return visit
    known = {**visit.values, **visit.measured}
    factors = {name: _growth(visit, visits, name) for name in known}
    if not factors or any(map(math.isnan, factors.values())):
        factors = {name: 1.0 if math.isnan(each) else each for name, each in factors.items()}
    else:
        visit = replace(visit, exact_age=None)
    return replace(
        visit,
        values={name: value * factors[name] for name, value in visit.values.items()},
        spreads={name: spread * factors[name] for name, spread in visit.spreads.items()},
        weighed_kg=visit.weighed_kg and visit.weighed_kg * factors[NEEDLE_MASS],
    )


def _growth(visit: Target, visits: Sequence[Target], name: str) -> float:
    """By what factor a value changes until the whole year, on a line to the next visit; or NaN."""
    shift = (visit.age or 0) - visit.years
    sizes = {v.years: own[name] for v in visits if name in (own := {**v.values, **v.measured})}
    size = sizes.pop(visit.years)
    gaps = {age - visit.years: other for age, other in sizes.items()}
    usable = [gap for gap in gaps if abs(gap) >= abs(shift)]
    if not usable or not size:
        return math.nan if size else 1.0
    gap = min(usable, key=lambda gap: (gap * shift < 0, abs(gap)))
    factor = 1 + (gaps[gap] / size - 1) * shift / gap
    return factor if factor > 0 else math.nan
