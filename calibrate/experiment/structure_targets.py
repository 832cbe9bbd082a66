"""The crown's structure among the targets: from tables of whorls, and from trees of cylinders."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from calibrate.errors import InputError
from calibrate.experiment.study import Study
from calibrate.formats.whorl_tables import SUFFIXES
from calibrate.loss.targets import Target
from calibrate.loss.weights import STRUCTURE
from calibrate.notes import Note
from calibrate.tree.quantities import (
    HEIGHT,
    QUANTITIES,
    STRUCTURE_NAMES,
    WHORL,
    measured_on,
    split_position,
)
from calibrate.words import listed

_MOST_WHORLS = 30  # Those further down are old, worn and often miscounted.
_UNSEEN_YEARS = 2  # The shoots of a stem's first years are lost in its foot.
# A scan loses short twigs in the needles, so what it shows of these depends on how long they are.
_UNSCANNED = ("side_shoot_m", "side_shoots")
# This share of a crown's whorls have lost no branch, and nor have those whose oldest needles live.
_COUNTED_SHARE, _NEEDLED_WHORLS = 2 / 3, 4


def with_structure(
    study: Study, targets: Sequence[Target], scan_quality: Mapping[str, Any]
) -> tuple[list[Target], list[Note]]:
    """One target for each tree, which holds its structure if any weights compare that."""
    names = {*STRUCTURE_NAMES} - {each.name for each in study.model.observables}
    trees, notes = _joined(targets, names)
    if study.settings.loss.has_structure:
        trees = [_with_own_structure(each, scan_quality.get(each.label, {})) for each in trees]
        trees = _without_rare([*map(_without_fallen, trees)], names)
        if lacking := [t.label for t in trees if t.tree and not _has_whorls(t)]:
            sentence = f"no whorls were found in {listed(lacking)}, so none of theirs are compared"
            notes.append(Note("no-whorls", sentence))
        if not any(_of(names, each) for each in trees):
            sentence = (
                f"no target has whorls or branches, so the weights '{STRUCTURE}' compare only the "
                "sizes of whole trees"
            )
            notes.append(Note("no-structure", sentence))
    elif not any(own is None or any(map(own.get, names)) for own in study.weights.values()):
        return _without(study, trees, names, notes)
    return trees, notes


def _of(names: Collection[str], target: Target) -> list[str]:
    return [name for name in target.values if split_position(name)[0] in names]


def _has_whorls(target: Target) -> bool:
    return bool(_of([n for n in STRUCTURE_NAMES if QUANTITIES[n].counted_by == WHORL], target))


def _without(
    study: Study, trees: Sequence[Target], names: Collection[str], notes: list[Note]
) -> tuple[list[Target], list[Note]]:
    if not any(_of(names, each) for each in trees):
        return list(trees), notes
    sentence = f'whorls and branches are compared only with weights = ["{STRUCTURE}"] under [loss]'
    kept = [
        replace(each, values={n: v for n, v in each.values.items() if n not in _of(names, each)})
        for each in trees
    ]
    if not (kept := [each for each in kept if each.values]):
        raise InputError(f"{study.name}: {sentence}, and the targets hold nothing else")
    return kept, [*notes, Note("structure-unused", sentence)]


def _with_own_structure(target: Target, quality: Mapping[str, Any]) -> Target:
    """What the doubts about a scan spoil is left out, with all that rests on it."""
    if target.tree is None:
        return target
    spoiled = {name for doubt in quality.get("doubts", ()) for name in doubt.get("spoils", ())}
    kept = spoiled - {HEIGHT} if target.age is None else spoiled  # Its height says when to compare.
    values = {name: value for name, value in target.values.items() if name not in kept}
    sound = values.keys() - spoiled
    has_crown = bool(sound & {"crown_radius_m", "branch_radius_m"})
    for name in (name for name in STRUCTURE_NAMES if not (quality and name in _UNSCANNED)):
        is_of_stem = name in ("shoot_m", "stem_diameter_cm")
        if {HEIGHT, QUANTITIES[name].rests_on} <= sound and (is_of_stem or has_crown):
            found = measured_on(target.tree, name)
            values |= {f"{name}[{at}]": found[at] for at in found if int(at) <= _MOST_WHORLS}
    return replace(target, values=values)


def _without_fallen(target: Target) -> Target:
    """A whole crown's lowest whorls may have lost branches, which a model still counts."""
    counted = {name: split_position(name)[1] for name in _of(["branches"], target)}
    whorls = {name: int(at) for name, at in counted.items() if at.isdecimal()}
    lowest = max(whorls.values(), default=0)
    is_whole = all(f"branch_length_m[{at}]" in target.values for at in range(1, lowest + 1))
    if target.tree is None and not is_whole:
        return target
    last = max(_COUNTED_SHARE * lowest, _NEEDLED_WHORLS)
    kept = {name: value for name, value in target.values.items() if whorls.get(name, 0) <= last}
    return replace(target, values=kept)


def _without_rare(targets: Sequence[Target], names: Collection[str]) -> list[Target]:
    """A whorl that only a few of a stand's trees show is that of its odd ones, or a false one."""
    shown = Counter((t.stand, t.age, n) for t in targets if t.tree for n in _of(names, t))
    most: Counter[tuple[str, int | None, str]] = Counter()
    for (stand, age, name), count in shown.items():
        kind = stand, age, split_position(name)[0]
        most[kind] = max(most[kind], count)

    def is_rare(t: Target, name: str) -> bool:
        return 0 < shown[t.stand, t.age, name] < most[t.stand, t.age, split_position(name)[0]] / 2

    return [
        replace(t, values={name: value for name, value in t.values.items() if not is_rare(t, name)})
        if t.tree and t.stand
        else t
        for t in targets
    ]


def _joined(targets: Sequence[Target], names: Collection[str]) -> tuple[list[Target], list[Note]]:
    """The rows of one tree, from one file or two, become one target."""
    files = {each.label.rpartition(", row ")[0] for each in targets if _of(names, each)}
    rows: dict[Any, list[Target]] = defaultdict(list)
    for number, target in enumerate(targets):
        file = target.label.rpartition(", row ")[0]
        name = target.individual or _tree_of(file)
        rows[(target.stand, name, target.age) if file in files else number].append(target)
    trees = [own[0] if isinstance(key, int) else _one_tree(own) for key, own in rows.items()]
    heights = {tree: m for tree in trees if HEIGHT not in tree.values and (m := _height_m(tree))}
    sentence = (
        f"{len(heights)} tree(s) have no height, and are taken to be as tall as their shoots "
        "with a leader as long as the top one"
    )
    trees = [
        replace(t, values={HEIGHT: heights[t], **t.values}) if t in heights else t for t in trees
    ]
    return trees, [Note("height-from-shoots", sentence)] * bool(heights)


def _tree_of(file: str) -> str:
    return next((file.removesuffix(end) for end in SUFFIXES if file.endswith(end)), file)


def _one_tree(rows: Sequence[Target]) -> Target:
    values = defaultdict(list)
    for row in rows:
        for name, value in row.values.items():
            values[name].append(value)
    first = rows[0]
    return replace(
        first,
        label=first.label + f" (tree {first.individual})" * bool(first.individual),
        values={name: fmean(own) for name, own in values.items()},
        counts={name: count for row in rows for name, count in row.counts.items()},
        spreads={name: spread for row in rows for name, spread in row.spreads.items()},
        weighed_kg=next((row.weighed_kg for row in rows if row.weighed_kg is not None), None),
        density_per_ha=next(filter(None, (row.density_per_ha for row in rows)), None),
    )


def _height_m(tree: Target) -> float | None:
    """Only where nearly every year of its life has a shoot."""
    shoots_m: list[float] = []
    while (name := f"shoot_m[{len(shoots_m) + 1}]") in tree.values:
        shoots_m.append(tree.values[name])
    is_whole = tree.age and shoots_m and len(shoots_m) >= tree.age - _UNSEEN_YEARS
    return math.fsum(shoots_m) + shoots_m[0] if is_whole else None
