"""Several ages in one stand: trees that were felled together, or a stand measured again?

Felled trees often have their own ring counts. Read as visits, they would make a growth curve
that runs from the suppressed trees to the dominant ones. Each stand is judged by its own rows.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

from calibrate.formats.measurements.visits import are_close, are_scattered
from calibrate.loss.targets import Target, whole_age
from calibrate.notes import Note
from calibrate.words import listed

_EVEN_AGED_SHARE = 0.8  # of the oldest tree's age; an even-aged stand's youngest is seldom below it
_LEAP_FACTOR = 2.0  # times the mean yearly growth so far, which a closed stand does not reach
_OFTEN_SHARE = 1 / 3  # of the steps from age to age; one noisy visit in a long series is less


def with_stand_ages(targets: Sequence[Target], choice: str) -> tuple[list[Target], list[Note]]:
    """The targets, with one age for trees that were felled together, and notes that say so."""
    stands: dict[str, list[Target]] = defaultdict(list)
    for target in targets:
        stands[target.stand].append(target)
    uneven = {name: own for name, own in stands.items() if len(_by_age(own)) > 1}
    doubtful = [name for name, own in uneven.items() if not _was_measured_again(own)]
    like_rings = dict.fromkeys(name for name in doubtful if _has_ring_counts(uneven[name]))
    notes = []
    if choice == "as-given" and like_rings:
        sentence = (
            f"the ages of stand {listed(like_rings)} look like the ring counts of single trees, "
            "but are taken as visits; give all trees of one visit the stand's age in that year"
        )
        notes.append(Note("ages-like-rings", sentence))
    if choice == "auto" and like_rings:
        sentence = (
            f"the trees of stand {listed(like_rings)} differ in age, and are taken as felled "
            "together at their mean age; if they were measured in different years, give each "
            'year\'s trees one age, and set ages = "as-given" under [stands]'
        )
        notes.append(Note("ages-averaged", sentence))
    if choice == "auto" and (visited := [name for name in doubtful if name not in like_rings]):
        sentence = (
            f"the several ages of stand {listed(visited)} are taken as repeated measurements; "
            'if they are of trees felled together, set ages = "mean" under [stands]'
        )
        notes.append(Note("ages-as-visits", sentence))
    felled = {"mean": [*uneven], "auto": [*like_rings]}.get(choice, [])
    ages = {name: whole_age(fmean(t.years for t in uneven[name]), name) for name in felled}
    aged = [
        replace(t, age=ages[t.stand], exact_age=None) if t.stand in ages else t for t in targets
    ]
    return aged, notes


def _by_age(trees: Sequence[Target]) -> list[list[Target]]:
    groups = defaultdict(list)
    for tree in trees:
        groups[tree.years].append(tree)
    return [groups[age] for age in sorted(groups)]


def _was_measured_again(rows: Sequence[Target]) -> bool:
    """Its density changes, a tree comes twice, or its rows are means, dated or parts of a tree."""
    names = [row.individual for row in rows if row.individual]
    return (
        len({row.density_per_ha for row in rows} - {None}) > 1
        or len(set(names)) < len(names)
        or any(r.counts or r.spreads or r.exact_age or "[" in "".join(r.values) for r in rows)
    )


def _has_ring_counts(trees: Sequence[Target]) -> bool:
    """No visit samples a lone tree where another took several, and a stand grows steadily."""
    groups = _by_age(trees)
    is_even_aged = groups[0][0].years >= _EVEN_AGED_SHARE * groups[-1][0].years
    sizes = sorted(map(len, groups))
    if is_even_aged and sizes[0] == 1 < sizes[-1]:
        return True
    if len(groups) > 2 and are_scattered({own[0].years: len(own) for own in groups}):
        return True
    heights_m = {
        own[0].years: fmean(known)
        for own in groups
        if (known := [tree.values["height_m"] for tree in own if "height_m" in tree.values])
    }
    # For each step: whether it is short, and its growth as a share of the mean growth so far.
    steps = [
        (are_close(age, later), (new_m - old_m) / (later - age) / (old_m / age))
        for (age, old_m), (later, new_m) in pairwise(heights_m.items())
    ]
    if is_even_aged:
        return any(pace < 0 or (pace > _LEAP_FACTOR and sizes[-1] == 1) for _, pace in steps)
    falls = sum(pace < 0 and is_short for is_short, pace in steps)
    return falls >= _OFTEN_SHARE * len(steps) > 0
