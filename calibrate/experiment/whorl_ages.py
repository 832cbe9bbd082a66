"""The age that a target's whorls show: taken for its own, or set against the one it was given."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from calibrate.errors import InputError
from calibrate.experiment.settings import TargetEntry
from calibrate.loss.targets import BY_HEIGHT, FROM_WHORLS, Target, whole_age
from calibrate.notes import Note
from calibrate.tree.age import Age
from calibrate.tree.table import Tree
from calibrate.tree.whorls import find_whorls

AGE_OUTSIDE, AGE_OF_STAND = "age-outside-whorls", "age-of-stand"
# Trees of one age share their slow start, so their counts differ by less than their ranges allow.
_APART_YEARS, _APART_SHARE = 2, 0.1
_AGREEING_SHARE = 0.6  # of a stand's trees; one in three may be miscounted, but not one in two
_LEAST_AGED_SHARE = 0.25  # of a plot's or a stand's trees; fewer may be a few odd ones


def common_age(trees: Sequence[Tree]) -> Age | None:
    """That of one tree, or of an even-aged stand. None if too few of them show their whorls."""
    ages = [age for tree in trees if (age := find_whorls(tree).age)]
    return _median(ages) if _are_enough(len(ages), len(trees)) else None


def require_age(age: Age | None, path: Path) -> int:
    if age is None:
        raise InputError(
            f'{path}: shows no yearly whorls from the foot to the top, so age = "{FROM_WHORLS}" '
            f'cannot work; give its age in years, or age = "{BY_HEIGHT}"'
        )
    return whole_age(age.years, str(path))


def stand_ages(entries: Sequence[TargetEntry], ages: Mapping[int, Age]) -> dict[int, int]:
    """One age for the entries of each stand that are aged by their whorls, by their numbers.

    Counts differ by a year or two among trees of one age, which must not pass for several visits.
    They are kept apart if many are far from the median, or if one tree is there twice. An entry
    that shows no whorls has no part in `ages`, and gets the age of the others.
    """
    stands = defaultdict(list)
    for number, entry in enumerate(entries):
        if entry.age == FROM_WHORLS and entry.stand:
            stands[entry.stand].append(number)
    settled: dict[int, int] = {}
    for numbers in stands.values():
        own = [ages[number] for number in numbers if number in ages]
        if not _are_enough(len(own), len(numbers)):
            continue
        names = [entries[number].tree for number in numbers if entries[number].tree]
        years = _median(own).years
        agreeing = sum(abs(a.years - years) <= _APART_YEARS + _APART_SHARE * years for a in own)
        if agreeing > _AGREEING_SHARE * len(own) and len({*names}) == len(names):
            settled |= dict.fromkeys(numbers, years)
    return settled


def notes_on_age(entry: TargetEntry, age: Age | None, used: int | None) -> Iterator[Note]:
    name, shown = Path(entry.file).name, f"its whorls show an age of {age}"
    if age is None:
        lent = f"it shows no yearly whorls, so it is fitted at the age of its stand, {used}"
        yield Note(AGE_OF_STAND, lent, name)
    elif entry.age == FROM_WHORLS:
        shared = f", and it is fitted at that of its stand, {used}" * (used != age.years)
        yield Note("age-from-whorls", shown + shared, name)
    elif used is None:
        advice = f'{shown}, which "{BY_HEIGHT}" does not use; age = "{FROM_WHORLS}" would'
        yield Note("whorls-unused", advice, name)
    elif entry.age is not None and not age.low <= used <= age.high:
        yield Note(AGE_OUTSIDE, f"its age is given as {used}, but {shown}; check both", name)


def note_on_fitted_ages(targets: Sequence[Target], met_at: Mapping[int, int]) -> Note | None:
    """`met_at` is the age at which a fitted tree was as tall as each target, by their numbers."""
    outside = []
    for number, met in met_at.items():
        target = targets[number]
        age = common_age([target.tree]) if target.age is None and target.tree else None
        if age and not age.low <= met <= age.high:
            outside.append((target.label, met, age))
    if not outside:
        return None
    label, met, age = outside[0]
    others = f", and {len(outside) - 1} more target(s) are missed likewise" * (len(outside) > 1)
    return Note(
        AGE_OUTSIDE,
        f"the best fit is as tall at {met} years, but its whorls show an age of {age}{others}. "
        f'The fit grows at the wrong pace; use age = "{FROM_WHORLS}"',
        label,
    )


def _are_enough(aged: int, trees: int) -> bool:
    return aged >= max(_LEAST_AGED_SHARE * trees, 1)


def _median(ages: Sequence[Age]) -> Age:
    return Age._make(np.floor(np.median(ages, axis=0) + 0.5).astype(int).tolist())
