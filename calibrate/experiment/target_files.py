"""From the files that an experiment names to targets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.errors import InputError, unknown_name, warn
from calibrate.experiment import whorl_ages
from calibrate.experiment.settings import TargetEntry, beside
from calibrate.formats.clouds import is_cloud
from calibrate.formats.measurements import hint_among_unread, read_measurements
from calibrate.formats.text import require_file
from calibrate.formats.trees import is_tree, read_tree
from calibrate.formats.units import AREA, LENGTH, MASS, per_base_unit, split_header
from calibrate.loss.targets import (
    BY_HEIGHT,
    FROM_WHORLS,
    Target,
    table_targets,
    tree_values,
    whole_age,
)
from calibrate.notes import Note
from calibrate.scan.allometry import ShootAllometry, add_needles
from calibrate.scan.spoils import known_to_be_wrong
from calibrate.tree.age import Age
from calibrate.tree.measurements import has_needles
from calibrate.tree.quantities import HEIGHT
from calibrate.tree.table import Tree

TABLE, CYLINDERS, SCAN = "a table of measurements", "a cylinder model", "a scan"
_KEYS_OF = {
    TABLE: ("columns", "where", "sheet", "missing", "encoding"),
    CYLINDERS: ("model", "needles", "allometry", "orders"),
    SCAN: ("needles", "allometry", "orders", "plot", "labels"),
}


@dataclass
class Loaded:
    targets: list[Target] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    scan_quality: dict[str, Any] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)  # the headers of columns that were not read
    species: dict[str, list[str]] = field(default_factory=dict)  # by table


def load_targets(
    entries: Sequence[TargetEntry],
    folder: Path,
    *,
    observables: Mapping[str, str],
    specific_needle_area: float,
    of_stands: bool = False,
    ages: str = "as-given",
) -> Loaded:
    """Read every target. `observables` gives the unit of each of the model's own columns.

    With `of_stands`, a table's stands, densities and spreads are read too. `ages` says what
    several ages in one stand mean.

    Scans come last, so that a fault elsewhere shows before the long work.
    """
    kinds = [_kind(entry, beside(folder, entry.file)) for entry in entries]
    allometries = [_allometry(e, beside(folder, e.file), specific_needle_area) for e in entries]
    loaded, found = Loaded(), {}
    shown: dict[int, Age] = {}
    unaged: dict[int, Path] = {}
    for number in sorted(range(len(entries)), key=lambda number: kinds[number] == SCAN):
        entry, path = entries[number], beside(folder, entries[number].file)
        allometry = allometries[number]
        if kinds[number] == TABLE:
            found[number] = _from_table(
                entry, path, observables, specific_needle_area, of_stands, ages, loaded
            )
            continue
        tree = None
        if kinds[number] == SCAN and (
            plot := _from_plot(entry, path, allometry, of_stands, loaded)
        ):
            targets, whorl_age = plot
        else:
            tree = (
                _read_cylinders(entry, path, allometry)
                if kinds[number] == CYLINDERS
                else _segment(entry, path, allometry, loaded)
            )
            if not has_needles(tree) and np.nansum(tree.needle_mass_kg) > 0:
                tree = replace(tree, needle_area_m2=tree.needle_mass_kg * specific_needle_area)
            doubts = loaded.scan_quality[path.name]["doubts"] if kinds[number] == SCAN else ()
            wrong = known_to_be_wrong(map(Note.from_record, doubts))
            target = Target(
                label=path.name,
                age=None,
                values={k: v for k, v in tree_values(tree).items() if k not in wrong},
                tree=None if wrong else tree,
                by_longest_path=entry.orders != "given" if entry.orders else kinds[number] == SCAN,
            )
            targets, whorl_age = [target], whorl_ages.common_age([tree] * (HEIGHT not in wrong))
        if entry.age == FROM_WHORLS and entry.stand and not whorl_age:
            found[number], unaged[number] = targets, path  # The rest of its stand may show one.
            continue
        age = _age(entry, path, tree, whorl_age)
        found[number] = [replace(target, age=age) for target in targets]
        shown |= {number: whorl_age} if whorl_age else {}
    settled = whorl_ages.stand_ages(entries, shown)
    for number in sorted(unaged.keys() - settled.keys()):
        whorl_ages.require_age(None, unaged[number])
    for number, age in settled.items():
        found[number] = [replace(target, age=age) for target in found[number]]
    for number in sorted({*shown, *unaged}):
        used = found[number][0].age
        for note in whorl_ages.notes_on_age(entries[number], shown.get(number), used):
            loaded.notes.append(note)
            if note.code in (whorl_ages.AGE_OUTSIDE, whorl_ages.AGE_OF_STAND):
                warn(note)
    for number in sorted(found):
        entry = entries[number]
        simulated = entry.simulated or "simulated" in Path(entry.file).name.lower()
        loaded.targets += [
            replace(
                target,
                individual=entry.tree or target.individual,
                simulated=simulated,
                stand=entry.stand or target.stand,
                density_per_ha=entry.density_per_ha or target.density_per_ha,
                planted_per_ha=entry.planted_per_ha or target.planted_per_ha,
            )
            for target in found[number]
        ]
    return loaded


def _kind(entry: TargetEntry, path: Path) -> str:
    require_file(path)
    given = entry.model_dump(exclude_defaults=True)
    if is_tree(path):
        kind = CYLINDERS
    else:
        kind = SCAN if "columns" not in given and is_cloud(path) else TABLE
    for key in sorted(given.keys() & {key for keys in _KEYS_OF.values() for key in keys}):
        if key not in _KEYS_OF[kind]:
            raise InputError(f"{path}: is {kind}, to which '{key}' does not apply; remove that key")
    if entry.units is not None and isinstance(entry.units, dict) != (kind == TABLE):
        example = '{ dbh_cm = "mm" }' if kind == TABLE else '"mm"'
        raise InputError(f"{path}: is {kind}, so its units are written as units = {example}")
    if kind == TABLE and entry.age == FROM_WHORLS:
        raise InputError(
            f'{path}: is {kind}, but age = "{FROM_WHORLS}" is for a scan or a cylinder model; '
            "give an age, or a column of ages"
        )
    if kind == SCAN and entry.age != FROM_WHORLS:
        _age(entry, path, None, None)
    return kind


def _age(entry: TargetEntry, path: Path, tree: Tree | None, whorl_age: Age | None) -> int | None:
    if entry.age == FROM_WHORLS:
        return whorl_ages.require_age(whorl_age, path)
    if entry.age == BY_HEIGHT:
        return None
    if entry.age is not None:
        return whole_age(entry.age, str(path))
    if tree is not None and tree.age[0] >= 1:  # A simulated tree is as old as its first segment.
        return whole_age(tree.age[0], str(path))
    raise InputError(
        f"{path}: the tree's age is not known; give an age, or for a conifer "
        f'age = "{FROM_WHORLS}", or else age = "{BY_HEIGHT}"'
    )


def _allometry(entry: TargetEntry, path: Path, specific_needle_area: float) -> ShootAllometry:
    known = [each.name for each in fields(ShootAllometry)]
    for key in entry.allometry:
        if key not in known:
            raise InputError(f"{path}: allometry: {unknown_name('key', key, known)}")
    given: dict[str, Any] = {"area_m2_per_kg": specific_needle_area} | entry.allometry
    return ShootAllometry(**given)


def _from_table(
    entry: TargetEntry,
    path: Path,
    observables: Mapping[str, str],
    specific_needle_area: float,
    of_stands: bool,
    ages: str,
    loaded: Loaded,
) -> list[Target]:
    table = read_measurements(
        path,
        columns=entry.columns,
        units={name: unit for name, unit in (entry.units or {}).items() if name not in observables},
        where=entry.where,
        sheet=entry.sheet,
        extra=list(observables),
        of_stands=of_stands,
        missing=entry.missing,
        encoding=entry.encoding,
        has_age=entry.age is not None,
        stand=entry.stand,
        ages=ages,
    )
    if entry.age is None and "age" not in table.frame:
        raise InputError(
            f"{path.name}: has no age column, nor the dates planted and measured; give an age, or "
            f'age = "{BY_HEIGHT}"{hint_among_unread("age", table.unread)}'
        )
    loaded.unread += table.unread
    loaded.species.setdefault(path.name, []).extend(table.species)
    for name, unit in observables.items():
        stated = (entry.units or {}).get(name) or split_header(entry.columns.get(name, ""))[1]
        if name in table.frame and stated not in (None, unit):
            kind = next((each for each in (LENGTH, AREA, MASS) if unit in each), {unit: 1.0})
            factor = kind[unit] / per_base_unit(stated, kind, f"{path}: units.{name}")
            for column in {name, f"{name}_sd"} & {*table.frame}:
                table.frame[column] *= factor
            loaded.notes.append(Note("converted", f"converted {name} from {stated}", path.name))
    targets, notes = table_targets(
        table.frame,
        path.name,
        age=entry.age,
        observables=list(observables),
        specific_needle_area=specific_needle_area,
    )
    loaded.notes += table.notes + notes
    # A row at a position is blank wherever a quantity has no such position.
    if table.blank_cells and "position" not in table.frame:
        blanks = f"{table.blank_cells} blank cell(s), each left out"
        loaded.notes.append(Note("blank-cells", blanks, path.name))
    return targets


def _read_cylinders(entry: TargetEntry, path: Path, allometry: ShootAllometry) -> Tree:
    tree = read_tree(path, model=entry.model, units=entry.units)
    if entry.needles == "no":
        unknown = np.full(len(tree), np.nan)
        return replace(tree, needle_area_m2=unknown, needle_mass_kg=unknown)
    is_bare = not (has_needles(tree) or (tree.needle_mass_kg > 0).any())
    if (entry.needles == "yes" or entry.allometry) and is_bare:
        return add_needles(tree, allometry)
    return tree


def _from_plot(
    entry: TargetEntry, path: Path, allometry: ShootAllometry, of_stands: bool, loaded: Loaded
) -> tuple[list[Target], Age | None] | None:
    from calibrate.experiment.plot_targets import plot_targets

    plot = plot_targets(entry, path, allometry)
    if plot is None:
        return None
    loaded.notes += plot.notes
    if not of_stands:
        advice = "add [stands] to grow its trees at its density"
        loaded.notes.append(Note("stands-unused", advice, path.name))
    loaded.scan_quality[path.name] = plot.quality
    return plot.targets, plot.whorl_age


def _segment(entry: TargetEntry, path: Path, allometry: ShootAllometry, loaded: Loaded) -> Tree:
    from calibrate.scan.pipeline import segment_file

    segmented = segment_file(path, units=entry.units, needles=entry.needles, allometry=allometry)
    loaded.scan_quality[path.name] = segmented.quality
    return segmented.tree
