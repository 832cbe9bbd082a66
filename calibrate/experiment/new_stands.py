"""The stands that a user asks a fit about, and the sets that grow them."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from calibrate.errors import InputError, warn
from calibrate.experiment import stand_setup
from calibrate.experiment.space import Space
from calibrate.experiment.study import Study
from calibrate.formats.measurements import COLUMNS_NOT_READ, read_measurements
from calibrate.formats.measurements.headers import readable
from calibrate.loss.score import Cell
from calibrate.loss.stands import Stand, stand_means, stands_of
from calibrate.loss.targets import Target, whole_age
from calibrate.tree.quantities import in_tables, quantity_of
from calibrate.words import listed

MOST_STANDS = 5000  # Each is grown for every draw, so these would take about an hour.
_SAME_DENSITY_SHARE = 0.01  # as after rounding


@dataclass(frozen=True)
class NewStands:
    """`targets` has a row for each stand and age, and `cells` each value to predict for those."""

    targets: Sequence[Target]
    stands: Mapping[str, Stand]
    space: Space
    cells: Sequence[Cell]


def read_new_stands(table: Path | pd.DataFrame) -> tuple[str, list[Target]]:
    """What to call the table, and a target for each stand and age, with any mean height."""
    if isinstance(table, Path):
        return str(table), _read(table, str(table))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "stands.csv"), index=table.index.name is not None)
        return "the table of stands", _read(path, "the table of stands")


def _read(path: Path, source: str) -> list[Target]:
    ignored = dict.fromkeys(readable().keys() - {"age", "height_m"}, "")
    try:
        table = read_measurements(
            path, columns=ignored | {"n": ""}, of_stands=True, needs_measurement=False
        )
    except InputError as error:
        raise InputError(str(error).replace(str(path), source)) from None
    frame, unread = table.frame, [n for n in table.notes if n.code == COLUMNS_NOT_READ]
    if unread and (lacking := [name for name in ("stand", "height_m") if name not in frame]):
        note = unread[0]._replace(about=source)
        warn(f"{note}; rename any that holds {' or '.join(lacking)}, since the table has none")
    if "age" not in frame:
        raise InputError(f"{source}: has no age column; it needs stand, age and density_per_ha")
    targets = []
    for row, cells in stand_setup.complete_rows(frame, source).to_dict("index").items():
        known = {name: cell for name, cell in cells.items() if cell == cell and cell is not None}
        label = f"{source}, row {row}"
        if "age" not in known:
            raise InputError(f"{label}: has no age; fill it in")
        targets.append(
            Target(
                label=label,
                age=whole_age(known["age"], label),
                values={"height_m": known["height_m"]} if "height_m" in known else {},
                stand=known.get("stand", f"row {row}"),
                density_per_ha=known.get("density_per_ha"),
            )
        )
    if (count := len({each.stand for each in targets})) > MOST_STANDS:
        raise InputError(f"{source}: has {count} stands, over the limit of {MOST_STANDS}; split it")
    return stand_means(targets)


def new_stands(fitted: Study, rules: str, targets: Sequence[Target], source: str) -> NewStands:
    space, settings = fitted.spaces[rules], fitted.settings
    printed = {f"stand {name}": name for name in fitted.stands}  # as in the report
    targets = [_renamed(t, printed[t.stand]) if t.stand in printed else t for t in targets]
    if settings.parameters.per_tree and (
        unknown := [t.stand for t in targets if t.stand not in fitted.loss.individuals]
    ):
        raise InputError(
            f"{source}: the run fitted {listed(settings.parameters.per_tree)} for each tree, and "
            f"has no value for {listed(dict.fromkeys(unknown))}; ask only about fitted ones"
        )
    curves = {
        name: tuple(knots)
        for name in dict.fromkeys(each.stand for each in targets)
        if name in fitted.stands
        and (knots := _continued(fitted.stands[name], [t for t in targets if t.stand == name]))
    }
    stands = stands_of(targets, curves)
    if any(stand.density for stand in fitted.stands.values()):
        lacking = [name for name, stand in stands.items() if not stand.density]
        if lacking and fitted.model.in_stand(space.base, stand_setup.ANY_DENSITY):
            raise InputError(
                f"{source}: stand {listed(lacking)} has no density_per_ha, on which the fit "
                "depends; give the trees on a hectare"
            )
    if fitted.stands:
        space = stand_setup.in_stands(space, fitted.model, stands)
    names = _predicted(fitted)
    cells = [Cell(t.stand, t.age, name, [row]) for row, t in enumerate(targets) for name in names]
    return NewStands(targets, stands, space, cells)


def _predicted(fitted: Study) -> list[str]:
    """All that a table could hold of a whole tree, and the positions that were fitted."""
    whole_tree = [quantity.name for quantity in in_tables() if not quantity.has_positions]
    placed = sorted(c.name for c in fitted.loss.cells if quantity_of(c.name).has_positions)
    own = [observable.name for observable in fitted.model.observables]
    return list(dict.fromkeys([*whole_tree, *placed, *own]))


def _renamed(mean: Target, stand: str) -> Target:
    return replace(mean, stand=stand, individual=stand)


def _continued(fitted: Stand, rows: Sequence[Target]) -> list[tuple[float, float]]:
    """A fitted stand's densities, until the rows depart from them. Empty if it has no such past.

    Rows with a height of their own that depart at once are of another stand with the same name.
    """
    given = sorted((float(row.age or 0), row.density_per_ha) for row in rows if row.density_per_ha)
    departures = [
        age
        for age, density in given
        if not math.isclose(density, fitted.density_at(age), rel_tol=_SAME_DENSITY_SHARE)
    ]
    if not departures:
        return list(fitted.density)
    if departures[0] == given[0][0] and any(row.values for row in rows):
        return []
    knots = {age: density for age, density in fitted.density if age < departures[0]} | dict(given)
    return sorted(knots.items()) if len(knots) > 1 else []
