"""Trees as OpenAlea multiscale tree graphs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError, warn
from calibrate.formats.sheets.numbers import to_number
from calibrate.formats.trees.cylinders import Cylinders, choose_model
from calibrate.formats.trees.mtg_code import Entity, read_entities
from calibrate.formats.trees.topology import branching
from calibrate.tree.table import Tree

_TIP, _START, _AXIS = (
    ("XX", "YY", "ZZ"),
    ("StartX", "StartY", "StartZ"),
    ("AxisX", "AxisY", "AxisZ"),
)
_OPTIONAL = {"needle_area_m2": "NeedleArea", "needle_mass_kg": "NeedleMass", "age": "SegmentAge"}
_DIAMETERS = ("TopDiameter", "TopDia", "BottomDiameter", "BotDia", "Diameter", "Diam")
_NOT_WOOD = ("leaf", "fruit", "flower")
_HEADER = """CODE:\tFORM-A

CLASSES:
SYMBOL\tSCALE\tDECOMPOSITION\tINDEXATION\tDEFINITION
$\t0\tFREE\tFREE\tIMPLICIT
P\t1\tCONNECTED\tFREE\tEXPLICIT
A\t2\t<-LINEAR\tFREE\tIMPLICIT
S\t3\tNONE\tFREE\tEXPLICIT

DESCRIPTION:
LEFT\tRIGHT\tRELTYPE\tMAX
A\tA\t+\t?
S\tS\t<\t1
S\tS\t+\t?

FEATURES:
NAME\tTYPE"""


def read_mtg(text: str, path: Path, model: int | None) -> Cylinders:
    """Make a cylinder of each entity with coordinates, at the finest scale that has them."""
    entities = read_entities(text, path)
    for entity in entities:
        entity.features = {name.lower(): cell for name, cell in entity.features.items()}
    placed = [
        entity
        for entity in entities
        if entity.features.keys() & {"xx", "yy", "zz"} and entity.kind.lower() not in _NOT_WOOD
    ]
    if not placed:
        raise InputError(
            f"{path}: no entity has the features XX, YY and ZZ; export the MTG with coordinates"
        )
    finest = max(entity.scale for entity in placed)
    plant_of: dict[Entity | None, Entity] = {}
    for entity in entities:
        plant_of[entity] = plant_of[entity.whole] if entity.whole and entity.whole.scale else entity
    plants = list(dict.fromkeys(plant_of[each] for each in placed if each.scale == finest))
    segments = [entity for entity in placed if entity.scale == finest]
    if finest > 1:
        plant = plants[choose_model(str(path), len(plants), model)]
        segments = [entity for entity in segments if plant_of[entity] is plant]
    else:
        choose_model(str(path), 1, model)

    row_of = {entity: row for row, entity in enumerate(segments)}
    # For every entity: the nearest segment at or below it, and whether a branch starts between.
    below: dict[Entity | None, tuple[int, bool]] = {None: (-1, False)}
    parent: list[int] = []
    order: list[float] = []
    for entity in entities:
        mother, lateral = below[entity.previous]
        lateral |= entity.relation == "+"
        below[entity] = (row_of[entity], False) if entity in row_of else (mother, lateral)
        if entity in row_of:
            parent.append(mother)
            order.append(order[mother] + lateral if mother >= 0 else 1.0)
    cylinders = _cylinders(segments, parent, np.array(order), path)
    base = _features([e for e in placed if e is plant_of[segments[0]]], _TIP, path)
    if len(base) and np.isfinite(base).all() and "startx" not in segments[0].features:
        cylinders.axis[0] = cylinders.start[0] - base[0]
        cylinders.start[0], cylinders.length[0] = base[0], np.linalg.norm(cylinders.axis[0])
    return cylinders


def _features(entities: list[Entity], names: tuple[str, ...], path: Path) -> Floats:
    values = np.full((len(entities), len(names)), np.nan)
    for column, name in enumerate(names):
        key = name.lower()
        for row, entity in enumerate(entities):
            if cell := entity.features.get(key):
                try:
                    values[row, column] = to_number(cell, {"," if "," in cell else "."})
                except ValueError as error:
                    raise InputError(f"{path}: line {entity.line}, {name}: {error}") from None
    return values


def _cylinders(segments: list[Entity], parent: list[int], order: Floats, path: Path) -> Cylinders:
    """XX, YY and ZZ are a segment's tip. It starts at its parent's, unless it says otherwise."""

    def given_or(names: tuple[str, ...], otherwise: Floats) -> Floats:
        values = _features(segments, names, path).reshape(otherwise.shape)
        return np.where(np.isnan(values), otherwise, values)

    parents = np.array(parent)
    tip = _features(segments, _TIP, path)
    if np.isnan(tip).any():
        row, column = np.argwhere(np.isnan(tip))[0]
        raise InputError(
            f"{path}: line {segments[row].line}: {_TIP[column]} is missing; fill it in, or copy "
            "the file again if it was cut off"
        )
    start = given_or(_START, np.where(parents[:, None] < 0, tip, tip[parents]))
    length = np.linalg.norm(tip - start, axis=1)
    # Ours give the axis, which a segment of no length could not otherwise keep.
    axis = np.where(length[:, None] > 0, tip - start, given_or(_AXIS, tip - start))
    diameters = np.hstack(
        [_features(segments, _DIAMETERS, path), 2 * _features(segments, ("Radius",), path)]
    )
    measured = (~np.isnan(diameters)).sum(axis=1)
    radius = np.nansum(diameters, axis=1) / np.maximum(measured, 1) / 2
    if not measured.any():
        warn(f"{path}: has no diameters, so every radius is 0; DBH and volume mean nothing")
    elif not measured.all():
        for row in np.flatnonzero((measured == 0) & (parents >= 0)):
            radius[row] = radius[parents[row]]
        warn(f"{path}: {(measured == 0).sum()} segments have no diameter, and took their parent's")
    return Cylinders(
        source=str(path),
        place=lambda row: f"{path}: line {segments[row].line}",
        parent=parents,
        start=start,
        axis=axis,
        length=length,
        radius=radius,
        order=given_or(("GraveliusOrder",), order),
        optional={
            ours: _features(segments, (name,), path)[:, 0] for ours, name in _OPTIONAL.items()
        },
    )


def mtg_lines(tree: Tree, note: str) -> Iterator[str]:
    """A plant of axes of segments, in metres."""
    features: dict[str, Any] = {"Length": tree.length_m, "TopDiameter": 2 * tree.radius_m}
    features |= dict(zip(_START + _AXIS, np.hstack([tree.start, tree.axis]).T, strict=True))
    features |= {"GraveliusOrder": tree.order}
    features |= {name: getattr(tree, ours) for ours, name in _OPTIONAL.items()}
    features |= dict(zip(_TIP, tree.end.T, strict=True))
    columns = [["" if x != x else repr(x) for x in values.tolist()] for values in features.values()]
    successor, laterals = branching(tree)
    depth = [0] * len(tree)
    for row, mother in enumerate(tree.parent.tolist()[1:], 1):
        depth[row] = depth[mother] + (successor[mother] != row)
    width = max(depth) + 1

    def line(column: int, code: str, cells: list[str]) -> str:
        cells = [""] * (len(features) - len(cells)) + cells
        return "\t" * column + code + "\t" * (width - column) + "\t".join(cells)

    if note:
        yield f"# {note}"
    yield _HEADER
    yield from (
        f"{name}\t{'INT' if x.dtype.kind == 'i' else 'REAL'}" for name, x in features.items()
    )
    yield "\nMTG:"
    yield line(0, "ENTITY-CODE", list(features))
    yield line(0, "/P1", [repr(x) for x in tree.start[0].tolist()])
    waiting, axes = [0], 0
    while waiting:
        row = waiting.pop()
        continues = row > 0 and successor[tree.parent[row]] == row
        if not continues:
            axes += 1
            yield line(depth[row], f"{'+' if row else '^/'}A{axes}", [])
        yield line(depth[row], f"^{'<' if continues else '/'}S{row + 1}", [c[row] for c in columns])
        waiting += [successor[row]] * (successor[row] >= 0) + laterals[row][::-1]
