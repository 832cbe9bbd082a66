"""Comparing like with like: what scanning and segmenting do to each measurement of a tree.

Trees that roughly fit the targets are scanned virtually, as closely and as noisily as the targets
were. What that changes in them is taken back out of the targets, and their errors are widened.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibrate.errors import InputError, blaming
from calibrate.experiment.execution.evaluation import Request, plan_for
from calibrate.experiment.execution.tasks import call_apart
from calibrate.experiment.model_ages import at_model_ages
from calibrate.experiment.study import Study
from calibrate.loss.targets import FROM_WHORLS, Target, tree_values
from calibrate.loss.weights import STRUCTURE
from calibrate.notes import Note
from calibrate.scan.cloud.patches import cover_cloud
from calibrate.scan.pipeline import segment_points
from calibrate.scan.scanner import ScanSettings, virtual_scan
from calibrate.simulation.observing import observe
from calibrate.tree.measurements import along_longest_paths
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
from calibrate.tree.segments import Segments
from calibrate.tree.table import Tree
from calibrate.words import listed

_STAND_INS, _TRIES = 6, 30  # Each stand-in is the best of so many trees.
# Whorls down to each of these are changed alike, as are the rest. Needles hide the first few.
_PARTS_OF_CROWN = (1, 2, 3, 4, 6, 10)
_COARSE_STEP_DEG, _STEP_LIMITS_DEG, _SAME_SPACING = 0.2, (0.04, 1.0), 1.15
_WIDEST_FACTOR = 2.5  # What a scan changes by more than this, it does not show.
_UNSURE_SHARE = 0.5  # of a correction, since a stand-in is not the real tree
# So much of the scatter between scans of unlike trees is due to their form, and stays in a mean.
_OF_FORM_SHARE = 0.6
# A scan that is so many standard deviations from three or more others, and by such a share, has
# lost or gained a whorl. Such slips show in the spread of a stand's trees, and are no bias.
_SLIP_DEVIATIONS, _SLIP_SHARE, _FEWEST_OTHERS = 4.0, 0.2, 3
_UNCHECKED_ERROR = 0.25  # as a share, where no stand-in shows what a scan does
_NOTABLE_SHARE = 0.15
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
    pairs = [(_values(t, along_longest_paths(t)), _values(seen, seen)) for t, seen in scans]
    biases = biases_of(pairs)
    kept = [_corrected(each, biases) if each in scanned else each for each in trees]
    if not pairs:
        sentence = f"the scans' errors are widened by {_UNCHECKED_ERROR:.0%} unchecked, since {why}"
        return kept, [Note("scans-unchecked", sentence)]
    used = {_part_of(name) for target in scanned for name in target.values}
    notes = [*_notes({part: biases[part] for part in sorted(used & biases.keys())}, len(pairs))]
    by_whorls = {PurePath(e.file).name for e in study.settings.targets if e.age == FROM_WHORLS}
    counted = [each for each in kept if _file_of(each) in by_whorls & scan_quality.keys()]
    aged, on_ages = at_model_ages(kept, counted, [tree for tree, _ in scans])
    return aged, notes + on_ages


def _file_of(target: Target) -> str:
    return target.label.partition(", tree ")[0]


def biases_of(pairs: Sequence[_Pair]) -> dict[_Part, Bias]:
    rows = pd.DataFrame(
        [
            (_part_of(name), name, number, true[name] + rest, seen[name] + rest)
            for number, (true, seen) in enumerate(pairs)
            for name in sorted(true.keys() & seen.keys())
            # A crown base may be on the ground, so its error is a share of the tree's height.
            for rest in [true[HEIGHT] - true[name] if name == CROWN_BASE else 1e-9]
        ],
        columns=["part", "name", "tree", "true", "seen"],
    )
    return {part: _bias_of(part[0], _without_slip(own)) for part, own in rows.groupby("part")}


def _without_slip(rows: pd.DataFrame) -> pd.DataFrame:
    trees = rows.groupby("tree")[["true", "seen"]].sum()
    misses = np.log(trees["true"] / trees["seen"])
    oddest = (misses - misses.median()).abs().idxmax()
    others = misses.drop(oddest)
    usual = max(_SLIP_DEVIATIONS * others.std(), _SLIP_SHARE)
    is_slip = len(others) >= _FEWEST_OTHERS and abs(misses[oddest] - others.mean()) > usual
    return rows[rows["tree"] != oddest] if is_slip else rows


def _bias_of(quantity: str, rows: pd.DataFrame) -> Bias:
    factor = float(rows["true"].sum() / rows["seen"].sum())
    trees, places = (rows.groupby(by)[["true", "seen"]].sum() for by in ("tree", "name"))
    scatter = np.log(trees["true"] / trees["seen"]).std() if len(trees) > 1 else _UNCHECKED_ERROR
    # One factor for several whorls leaves each of them off.
    uneven = np.average((places["seen"] * factor / places["true"] - 1) ** 2, weights=places["true"])
    is_kept = quantity in _ONLY_WIDENED
    error = math.hypot(
        scatter * (_OF_FORM_SHARE**2 + 1 / len(trees)) ** 0.5,
        math.log(factor) * (1 if is_kept else _UNSURE_SHARE),
        uneven**0.5,
    )
    return Bias(1.0 if is_kept else factor, min(error, 1.0))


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
    """For a few of the visits, the tree that fits best of some grown from random values.

    The combinations take turns, since what a scan does to a crown depends on its form.
    """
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
    for number in range(_STAND_INS):
        unit, visit = visits[number * len(visits) // _STAND_INS]
        space = spaces[_turn(number, len(spaces))]
        own, found = replace(unit, visits=[visit._replace(keeps_tree=True)]), []
        for _ in range(_TRIES):
            values = space.values_at(random.random(len(space.free))).tolist()
            parameters = study.model.complete(space.set_for(values, unit.name, len(trees)))
            (seen,) = observe(
                study.model, {unit.name: parameters}, replace(plan, units=[own], seeds=1)
            )
            if seen.tree is not None and not seen.note:
                found.append((study.loss.score([seen], weights).loss, seen.tree))
        trees += [min(found, key=lambda each: each[0])[1]] if found else []
    return trees


def _turn(number: int, count: int) -> int:
    """All of a few combinations in turn, or some from all over a long list."""
    return number * max(count // _STAND_INS, 1) % count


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


def _values(tree: Tree, followed: Segments) -> dict[str, float]:
    """`followed` is the tree with the orders by which its branches are measured."""
    values = tree_values(tree) | {"branch_radius_m": measured_on(tree, "branch_radius_m")}
    for name in STRUCTURE_NAMES:
        values |= {f"{name}[{at}]": value for at, value in measured_on(followed, name).items()}
    return values
