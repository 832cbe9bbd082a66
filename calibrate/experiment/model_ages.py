"""The age at which a model's tree is like a scanned one, whose first whorls are gone.

A count of whorls allows for the slow start of a real seedling, which a model's need not have. The
years below the lowest whorl are therefore read from trees that the model grew.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from statistics import fmean, median

import numpy as np

from calibrate.arrays import Floats
from calibrate.loss.targets import Target
from calibrate.notes import Note
from calibrate.tree.table import Tree
from calibrate.tree.whorls import find_whorls
from calibrate.words import listed

_SLOW_YEARS = 3  # A count allows at most so many for a slow start; a wider gap is a miscount.
_PACE_SHOOTS = 3  # So many above the lowest whorl show a tree's pace.
# Seedlings differ less than older trees do. Simulated pines were aged best with 0.5 to 0.7.
_PACE_EXPONENT = 0.6


def at_model_ages(
    targets: Sequence[Target], counted: Collection[Target], grown: Sequence[Tree]
) -> tuple[list[Target], list[Note]]:
    """The `counted` targets have their ages from their whorls. A stand keeps one age."""
    curves, found = [_whorls_m(tree) for tree in grown], defaultdict(list)
    for target in counted:
        if target.tree and (age := model_age(_whorls_m(target.tree), curves)):
            found[_cohort(target)].append(age)
    used = {
        (name, shown): max(
            round(shown + np.clip(median(own) - shown, -_SLOW_YEARS, _SLOW_YEARS)), 1
        )
        for (name, shown), own in found.items()
    }
    if not (moved := sorted({(shown, age) for (_, shown), age in used.items() if age != shown})):
        return list(targets), []
    sentence = (
        "the model's seedlings start at another pace than real ones, so a tree whose whorls show "
        + listed(f"{shown} years is compared at {age}" for shown, age in moved)
    )
    aged = [replace(t, age=used.get(_cohort(t), t.age)) if t in counted else t for t in targets]
    return aged, [Note("scans-aged", sentence)]


def model_age(whorls_m: Floats, curves: Sequence[Floats]) -> float | None:
    """All are heights of whorls from the lowest up. None if no curve reaches those of the tree."""
    shoots, hidden = min(_PACE_SHOOTS, len(whorls_m) - 1), []
    for curve in curves if shoots > 0 else ():
        if len(curve) and curve[-1] >= whorls_m[shoots]:
            below, above = np.interp(whorls_m[[0, shoots]], curve, np.arange(len(curve)))
            hidden.append(below * (shoots / max(above - below, 1)) ** _PACE_EXPONENT)
    return len(whorls_m) + fmean(hidden) if hidden else None


def _whorls_m(tree: Tree) -> Floats:
    return find_whorls(tree).whorl_height_m[::-1]


def _cohort(target: Target) -> tuple[str, int]:
    return target.stand or target.label, target.age or 0
