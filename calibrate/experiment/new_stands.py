"""The stands that a user asks a fit about, as a study that can grow them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from calibrate.errors import InputError, warn
from calibrate.experiment import stand_setup
from calibrate.experiment.settings import StandSettings
from calibrate.experiment.space import Free
from calibrate.experiment.study import Study
from calibrate.formats.measurements import COLUMNS_NOT_READ, read_measurements
from calibrate.formats.measurements.headers import readable
from calibrate.loss.stands import Stand, stand_means
from calibrate.loss.targets import Target, whole_age
from calibrate.words import listed

PREDICTED = (
    "height_m",
    "dbh_cm",
    "crown_base_m",
    "crown_radius_m",
    "needle_area_m2",
    "needle_mass_kg",
)
MOST_STANDS = 5000  # Each is grown for every draw, so these would take about an hour.
_SAME_DENSITY_SHARE = 0.01  # as after rounding


def read_new_stands(path: Path, source: str) -> list[Target]:
    """A target for each stand and age, with the mean height of its rows if they have any."""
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


def study_of_new_stands(fitted: Study, rules: str, targets: Sequence[Target], source: str) -> Study:
    """A stand with no height to read a site from gets that as one more free parameter."""
    space, settings = fitted.spaces[rules], fitted.settings
    printed = {f"stand {name}": name for name in fitted.stands}  # as in the report
    targets = [_renamed(t, printed[t.stand]) if t.stand in printed else t for t in targets]
    if settings.parameters.per_tree and (
        unknown := [t.stand for t in targets if t.stand not in fitted.scorer.individuals]
    ):
        raise InputError(
            f"{source}: the run fitted {listed(settings.parameters.per_tree)} for each tree, and "
            f"has no value for {listed(dict.fromkeys(unknown))}; ask only about fitted ones"
        )
    curves = {
        name: knots
        for name in dict.fromkeys(each.stand for each in targets)
        if name in fitted.stands
        and (knots := _continued(fitted.stands[name], [t for t in targets if t.stand == name]))
    }
    study = replace(
        fitted,
        settings=settings.model_copy(update={"stands": StandSettings(density=curves)}),
        targets=tuple(targets),
        also_recorded=(*PREDICTED, *(each.name for each in fitted.model.observables)),
    )
    if any(stand.density for stand in fitted.stands.values()):
        lacking = [name for name, stand in study.stands.items() if not stand.density]
        if lacking and fitted.model.in_stand(space.base, stand_setup.ANY_DENSITY):
            raise InputError(
                f"{source}: stand {listed(lacking)} has no density_per_ha, on which the fit "
                "depends; give the trees on a hectare"
            )
    if fitted.stands:
        space = stand_setup.in_stands(space, fitted.model, study.stands)
    if site := fitted.site:
        sites = [
            Free(site.parameter, site.low, site.high, individual=name)
            for name, stand in study.stands.items()
            if not stand.heights_m
        ]
        space = replace(space, free=(*space.free, *sites))
    return replace(study, spaces={rules: space})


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
