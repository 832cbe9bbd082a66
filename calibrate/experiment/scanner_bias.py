"""Comparing like with like: what scanning and segmenting do to each measurement of a tree.

Trees that roughly fit the targets are scanned virtually, as closely and as noisily as the targets
were. What that changes in them is taken back out of the targets, and their errors are widened.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from calibrate.errors import InputError, blaming
from calibrate.experiment.execution.evaluation import Request, plan_for
from calibrate.experiment.execution.tasks import call_apart
from calibrate.experiment.study import Study
from calibrate.loss.targets import FROM_WHORLS, Target, tree_values
from calibrate.loss.weights import STRUCTURE
from calibrate.notes import Note
from calibrate.scan.cloud.patches import cover_cloud
from calibrate.scan.pipeline import segment_points
from calibrate.scan.scanner import ScanSettings, virtual_scan
from calibrate.simulation.observing import observe
from calibrate.tree.quantities import (
    CROWN_BASE,
    HEIGHT,
    STRUCTURE_NAMES,
    WHORL,
    measured_on,
    plain_name,
    quantity_of,
    split_position,
)
from calibrate.tree.table import Tree
from calibrate.tree.whorls import find_whorls
from calibrate.words import listed

_STAND_INS, _TRIES = 4, 30  # Each stand-in is the best of so many trees.
_PARTS_OF_CROWN = (2, 5, 10)  # Whorls down to each of these are changed alike, as are the rest.
_COARSE_STEP_DEG, _STEP_LIMITS_DEG, _SAME_SPACING = 0.2, (0.04, 1.0), 1.15
_WIDEST_FACTOR = 2.5  # What a scan changes by more than this, it does not show.
_UNSURE_SHARE = 0.5  # of a correction, since a stand-in is not the real tree
_UNCHECKED_ERROR = 0.25  # as a share, where no stand-in shows what a scan does
_NOTABLE_SHARE = 0.15
_SLOW_YEARS = 3  # A count allows at most so many for a slow start; a wider gap is a miscount.
_ONLY_WIDENED = (HEIGHT, CROWN_BASE)  # They place the rest, and a scan seldom misses them.

_Part = tuple[str, str]  # a quantity, and a part of the crown
_Pair = tuple[Mapping[str, float], Mapping[str, float]]  # a tree's values, and a scan's of it


class Bias(NamedTuple):
    """What to multiply a scanned value by, and the share by which that leaves it in doubt."""

    factor: float
    error: float


def like_with_like(
    study: Study, trees: Sequence[Target], scan_quality: Mapping[str, Any]
) -> tuple[list[Target], list[Note]]:
    """`study` is made of these `trees` as they were segmented."""
    scanned = {t for t in trees if _file_of(t) in scan_quality}
    if not scanned:
        return list(trees), []
    spacing_m, noise_m = (
        median(quality[key] for quality in scan_quality.values()) / 1000
        for key in ("spacing_mm", "noise_mm")
    )
    has_needles = any("needle_area_m2" in target.values for target in scanned)
    scans, why = [], "no tree of the model lived"
    try:
        with blaming("the model"):
            stand_ins = call_apart(study, partial(_stand_ins, study), _STAND_INS * _TRIES)
        scans = [*_scanned(stand_ins, spacing_m, noise_m, has_needles)]
    except InputError as error:
        why = str(error)
    pairs = [(_values(tree), _values(seen)) for tree, seen in scans]
    biases = biases_of(pairs)
    kept = [_corrected(each, biases) if each in scanned else each for each in trees]
    if not pairs:
        sentence = f"the scans' errors are widened by {_UNCHECKED_ERROR:.0%} unchecked, since {why}"
        return kept, [Note("scans-unchecked", sentence)]
    used = {_part_of(name) for target in scanned for name in target.values}
    notes = [*_notes({part: biases[part] for part in sorted(used & biases.keys())}, len(pairs))]
    by_whorls = {PurePath(e.file).name for e in study.settings.targets if e.age == FROM_WHORLS}
    counted = [(find_whorls(seen).age, find_whorls(tree).age) for tree, seen in scans]
    ages = [(seen.years, true.years) for seen, true in counted if seen and true]
    aged, on_ages = _at_model_ages(kept, by_whorls & scan_quality.keys(), ages)
    return aged, notes + on_ages


def _file_of(target: Target) -> str:
    return target.label.partition(", tree ")[0]


def _at_model_ages(
    targets: Sequence[Target], files: Collection[str], ages: Sequence[tuple[int, int]]
) -> tuple[list[Target], list[Note]]:
    """The targets of those `files` have their ages from their whorls."""
    counted = sorted({t.age for t in targets if t.age and ages and _file_of(t) in files})
    moved = {shown: used for shown in counted if (used := model_age(shown, ages)) != shown}
    if not moved:
        return list(targets), []
    sentence = (
        "scans of the model's own trees do not show their true ages, since its seedlings start at "
        "another pace than real ones, so a tree whose whorls show "
        + listed(f"{shown} years is compared at {used}" for shown, used in moved.items())
    )
    aged = [
        replace(t, age=moved[t.age]) if t.age in moved and _file_of(t) in files else t
        for t in targets
    ]
    return aged, [Note("scans-aged", sentence)]


def model_age(shown: int, ages: Sequence[tuple[int, int]]) -> int:
    """The age at which a model's tree shows that one. `ages` has its scans' and its trees' own.

    One tree's count is a year or so off by chance, so the nearest weighs only as much as all.
    """
    seen, true = np.transpose(ages)
    excess = ((seen - true)[abs(seen - shown).argmin()] + (seen - true).mean()) / 2
    return max(round(shown - float(np.clip(excess, -_SLOW_YEARS, _SLOW_YEARS))), 1)


def biases_of(pairs: Sequence[_Pair]) -> dict[_Part, Bias]:
    totals: dict[_Part, dict[int, np.ndarray]] = defaultdict(
        lambda: defaultdict(lambda: np.zeros(2))
    )
    by_position: dict[_Part, dict[str, np.ndarray]] = defaultdict(
        lambda: defaultdict(lambda: np.zeros(2))
    )
    for number, (true, seen) in enumerate(pairs):
        for name in sorted(true.keys() & seen.keys()):
            totals[_part_of(name)][number] += true[name], seen[name]
            by_position[_part_of(name)][name] += true[name], seen[name]
    biases = {}
    for part, by_tree in totals.items():
        true, seen = np.transpose([*by_tree.values()]) + 1e-9
        factor = float(true.sum() / seen.sum())
        scatter = np.std(np.log(true / seen), ddof=1) if len(true) > 1 else _UNCHECKED_ERROR
        unsure = math.log(factor) * (1 if part[0] in _ONLY_WIDENED else _UNSURE_SHARE)
        # One factor for several whorls leaves each of them off.
        each_true, each_seen = np.transpose([*by_position[part].values()]) + 1e-9
        uneven = np.average((each_seen * factor / each_true - 1) ** 2, weights=each_true) ** 0.5
        error = min(math.hypot(scatter / len(true) ** 0.5, unsure, uneven), 1.0)
        biases[part] = Bias(1.0 if part[0] in _ONLY_WIDENED else factor, error)
    return biases


def _part_of(name: str) -> _Part:
    plain, position = split_position(name)
    if quantity_of(plain).counted_by == WHORL:
        position = str(np.searchsorted(_PARTS_OF_CROWN, int(position)))
    return plain, position


def _is_shown(bias: Bias) -> bool:
    return max(bias.factor, 1 / bias.factor) <= _WIDEST_FACTOR


def _corrected(target: Target, biases: Mapping[_Part, Bias]) -> Target:
    own = {name: biases.get(_part_of(name), Bias(1.0, _UNCHECKED_ERROR)) for name in target.values}
    own = {name: bias for name, bias in own.items() if _is_shown(bias)}
    return replace(
        target,
        values={name: target.values[name] * bias.factor for name, bias in own.items()},
        scan_errors={name: bias.error for name, bias in own.items()},
    )


def _notes(biases: Mapping[_Part, Bias], count: int) -> Iterator[Note]:
    def names(parts: Iterator[_Part]) -> list[str]:
        return [*dict.fromkeys(plain_name(plain) for plain, _ in parts)]

    shown = {part: bias for part, bias in biases.items() if _is_shown(bias)}
    moved = names(part for part, bias in shown.items() if abs(bias.factor - 1) > _NOTABLE_SHARE)
    sentence = f"the scans are corrected for what scanning did to {count} simulated tree(s)"
    yield Note("scans-corrected", sentence + (f", most in the {listed(moved)}" if moved else ""))
    if lost := names(part for part in biases if part not in shown):
        sentence = (
            f"scans like these do not show the {listed(lost)}, or part of it, so that is left out"
        )
        yield Note("scans-blind", sentence)


def _stand_ins(study: Study) -> list[Tree]:
    """For a few of the visits, the tree that fits best of some grown from random values."""
    weights, random = (
        study.weights[STRUCTURE] or {},
        np.random.default_rng(study.settings.search.seed),
    )
    plan = plan_for(study, Request("", (), weights, 0))
    visits = sorted(
        ((unit, visit) for unit in plan.units for visit in unit.visits),
        key=lambda pair: (pair[1].age or 0, pair[1].height_m),
    )
    spaces = [*study.spaces.values()]
    trees: list[Tree] = []
    for unit, visit in (visits[int(n * len(visits) / _STAND_INS)] for n in range(_STAND_INS)):
        own, found = replace(unit, visits=[visit._replace(keeps_tree=True)]), []
        for space in (spaces[number % len(spaces)] for number in range(_TRIES)):
            values = space.values_at(random.random(len(space.free))).tolist()
            parameters = study.model.complete(space.set_for(values, unit.name, len(trees)))
            (seen,) = observe(
                study.model, {unit.name: parameters}, replace(plan, units=[own], seeds=1)
            )
            if seen.tree is not None and not seen.note:
                found.append((study.loss.score([seen], weights).loss, seen.tree))
        trees += [min(found, key=lambda each: each[0])[1]] if found else []
    return trees


def _scanned(
    trees: Sequence[Tree], spacing_m: float, noise_m: float, has_needles: bool
) -> Iterator[tuple[Tree, Tree]]:
    settings = ScanSettings(step_deg=_COARSE_STEP_DEG, noise_m=noise_m, needles=has_needles)
    for number, tree in enumerate(trees):
        points = virtual_scan(tree, settings := replace(settings, seed=number))
        for _ in range(2):  # Points lie further apart by less than their rays do.
            ratio = spacing_m / cover_cloud(points, "a simulated scan").spacing_m
            step_deg = float(np.clip(settings.step_deg * ratio**1.5, *_STEP_LIMITS_DEG))
            if max(ratio, 1 / ratio) > _SAME_SPACING and step_deg != settings.step_deg:
                points = virtual_scan(tree, settings := replace(settings, step_deg=step_deg))
        try:
            with warnings.catch_warnings(action="ignore"):
                seen = segment_points(points, needles="yes" if has_needles else "no").tree
        except InputError:
            continue
        yield tree, seen


def _values(tree: Tree) -> dict[str, float]:
    values = tree_values(tree) | {"branch_radius_m": measured_on(tree, "branch_radius_m")}
    for name in STRUCTURE_NAMES:
        values |= {f"{name}[{at}]": value for at, value in measured_on(tree, name).items()}
    return values
