"""Several ages in one stand: trees that were felled together, or a stand measured again?

Felled trees often have their own ring counts. Read as visits, they would make a growth curve
that runs from the suppressed trees to the dominant ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

from calibrate.loss.targets import Target, whole_age
from calibrate.notes import Note
from calibrate.words import listed

_EVEN_AGED_SHARE = 0.8  # of the oldest tree's age; an even-aged stand's youngest is seldom below it


def with_stand_ages(targets: Sequence[Target], choice: str) -> tuple[list[Target], list[Note]]:
    """The targets, with one age for trees that were felled together, and notes that say so."""
    stands: dict[str, list[Target]] = defaultdict(list)
    for target in targets:
        stands[target.stand].append(target)
    uneven = {name: own for name, own in stands.items() if len(_by_age(own)) > 1}
    if choice != "mean":
        uneven = {name: own for name, own in uneven.items() if not _was_measured_again(own)}
    if choice == "as-given" or not uneven:
        odd = [n for n, own in uneven.items() if _has_ring_counts(own)]
        return list(targets), [
            Note(
                "ages-like-rings",
                f"the ages of stand {listed(odd)} look like the ring counts of single trees, but "
                "are taken as visits; give all trees of one visit the stand's age in that year",
            )
            for _ in odd[:1]
        ]
    if choice == "auto" and not any(map(_has_ring_counts, uneven.values())):
        return list(targets), [
            Note(
                "ages-as-visits",
                f"the several ages of stand {listed(uneven)} are taken as repeated measurements; "
                'if they are of trees felled together, set ages = "mean" under [stands]',
            )
        ]
    ages = {name: whole_age(fmean(t.age or 0 for t in own), name) for name, own in uneven.items()}
    note = Note(
        "ages-averaged",
        f"the trees of stand {listed(ages)} differ in age, and are taken as felled together at "
        "their mean age; if they were measured in different years, give each year's trees one "
        'age, and set ages = "as-given" under [stands]',
    )
    aged = [replace(each, age=ages.get(each.stand, each.age)) for each in targets]
    return aged, [note] * (choice == "auto")


def _by_age(trees: Sequence[Target]) -> list[list[Target]]:
    groups = defaultdict(list)
    for tree in trees:
        groups[tree.age or 0].append(tree)
    return [groups[age] for age in sorted(groups)]


def _was_measured_again(rows: Sequence[Target]) -> bool:
    """Its density changes, a tree comes twice, or its rows are means or parts of a tree."""
    names = [row.individual for row in rows if row.individual]
    return (
        len({row.density_per_ha for row in rows} - {None}) > 1
        or len(set(names)) < len(names)
        or any(row.counts or row.spreads or "[" in "".join(row.values) for row in rows)
    )


def _has_ring_counts(trees: Sequence[Target]) -> bool:
    """No visit samples a lone tree where another took several, and no stand gets shorter."""
    groups = _by_age(trees)
    known = [[t.values["height_m"] for t in own if "height_m" in t.values] for own in groups]
    heights_m = [fmean(own) for own in known if own]
    gets_shorter = any(old > new for old, new in pairwise(heights_m))
    if len(groups) < 3 or len(groups) == len(trees):  # With a row for each age, it may be a series.
        youngest, oldest = groups[0][0].age or 0, groups[-1][0].age or 0
        return gets_shorter and youngest >= _EVEN_AGED_SHARE * oldest
    return min(map(len, groups)) == 1 or gets_shorter
