"""The age at which a model's tree is like a scanned one, whose first whorls are gone.

A count of whorls allows for the slow start of a real seedling, which a model's need not have. The
years below the lowest whorl are therefore read from trees that the model grew, and from other
scanned trees whose whorls reach further down.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.loss.targets import Target
from calibrate.notes import Note
from calibrate.tree.quantities import CROWN_BASE, HEIGHT
from calibrate.tree.table import Tree
from calibrate.tree.whorls import find_whorls
from calibrate.words import listed

_SLOW_YEARS = 3  # A count allows at most so many for a slow start; a wider gap is a miscount.
_PACE_SHOOTS = 3  # So many above the lowest whorl show a tree's pace.
# Seedlings differ less than older trees do. Simulated pines were aged best with 0.5 to 0.7.
_PACE_EXPONENT = 0.6
# A tree that hides under this share of another's years shows how that one grew. Simulated pines
# were aged best with 0.8 to 1.
_DEEPER_SHARE = 0.8
_LIFTED = {HEIGHT, CROWN_BASE}


class Curve(NamedTuple):
    """The heights of a tree's whorls from the lowest up, and the years that lie below those."""

    whorls_m: Floats
    hidden_years: float = 0.0


def at_model_ages(
    targets: Sequence[Target], counted: Collection[Target], grown: Sequence[Tree]
) -> tuple[list[Target], list[Note]]:
    """The `counted` targets have their ages from their whorls. A stand keeps one age."""
    shown = {target: _whorls_m(target.tree) for target in counted if target.tree}
    of_model, found = [Curve(_whorls_m(tree)) for tree in grown], defaultdict(list)
    first = {
        t: Curve(m, n) for t, m in shown.items() if (n := hidden_years(m, of_model)) is not None
    }
    for target, own in first.items():
        deeper = [c for c in first.values() if c.hidden_years < _DEEPER_SHARE * own.hidden_years]
        hidden = hidden_years(own.whorls_m, deeper) or own.hidden_years
        found[_cohort(target)].append(len(own.whorls_m) + hidden)
    years = {
        (name, age): float(np.clip(median(own), max(age - _SLOW_YEARS, 1), age + _SLOW_YEARS))
        for (name, age), own in found.items()
    }
    aged = [
        _at_whole_age(t, shown[t], years[_cohort(t)]) if t in shown and _cohort(t) in years else t
        for t in targets
    ]
    moved = sorted({(age, round(own)) for (_, age), own in years.items() if round(own) != age})
    if not moved:
        return aged, []
    sentence = (
        "the model's seedlings start at another pace than real ones, so a tree whose whorls show "
        + listed(f"{age} years is compared at {used}" for age, used in moved)
    )
    return aged, [Note("scans-aged", sentence)]


def hidden_years(whorls_m: Floats, curves: Sequence[Curve]) -> float | None:
    """How long those trees took to reach the lowest of these whorls. None if none of them did."""
    shoots, hidden = min(_PACE_SHOOTS, len(whorls_m) - 1), []
    for heights_m, years in curves if shoots > 0 else ():
        if len(heights_m) and heights_m[-1] >= whorls_m[shoots]:
            below, above = np.interp(whorls_m[[0, shoots]], heights_m, np.arange(len(heights_m)))
            hidden.append((years + below) * (shoots / max(above - below, 1)) ** _PACE_EXPONENT)
    return fmean(hidden) if hidden else None


def _at_whole_age(target: Target, whorls_m: Floats, years: float) -> Target:
    """Its foot gains or loses the part of a year, or its site would be read that much amiss."""
    shoots_m = np.diff(whorls_m)[-_PACE_SHOOTS:]
    lift_m = (round(years) - years) * float(shoots_m.mean()) if len(shoots_m) else 0.0
    lifted = {name: max(target.values[name] + lift_m, 0) for name in _LIFTED & target.values.keys()}
    return replace(target, age=round(years), values={**target.values, **lifted})


def _whorls_m(tree: Tree) -> Floats:
    """From the lowest up, but only above any gap in the lower half, where shoots shorten fast."""
    whorls = find_whorls(tree)
    heights_m, seen = whorls.whorl_height_m[::-1], whorls.seen[::-1]
    return heights_m[np.flatnonzero(~seen[: len(seen) // 2]).max(initial=-1) + 1 :]


def _cohort(target: Target) -> tuple[str, int]:
    return target.stand or target.label, target.age or 0
