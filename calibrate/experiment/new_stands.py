"""The stands that a user asks a fit about, as a study that can grow them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from calibrate.errors import InputError
from calibrate.experiment import stand_setup
from calibrate.experiment.settings import StandSettings
from calibrate.experiment.space import Free
from calibrate.experiment.study import Study
from calibrate.formats.measurements import read_measurements
from calibrate.formats.measurements.quantities import QUANTITIES
from calibrate.loss.stands import stand_means, stands_of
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


def read_new_stands(path: Path, source: str) -> list[Target]:
    """A target for each stand and age, with the mean height of its rows if they have any."""
    ignored = dict.fromkeys(QUANTITIES.keys() - {"age", "height_m"}, "")
    try:
        frame = read_measurements(
            path, columns=ignored, of_stands=True, needs_measurement=False
        ).frame
    except InputError as error:
        raise InputError(str(error).replace(str(path), source)) from None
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
    if settings.parameters.per_tree and (
        unknown := [t.stand for t in targets if t.stand not in fitted.scorer.individuals]
    ):
        raise InputError(
            f"{source}: the run fitted {listed(settings.parameters.per_tree)} for each tree, and "
            f"has no value for {listed(dict.fromkeys(unknown))}; ask only about fitted ones"
        )
    stands = stands_of(targets, {})
    curves = {}
    for name, stand in stands.items():
        if name in fitted.stands and not stand.heights_m:  # It goes on from its known past.
            given = {t.age or 0: t.density_per_ha for t in targets if t.stand == name}
            later = sorted((float(age), each) for age, each in given.items() if each)
            past = [k for k in fitted.stands[name].density if not later or k[0] < later[0][0]]
            curves[name] = past + later if len(past + later) > 1 else stand.density
    curves = {name: knots for name, knots in curves.items() if knots}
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
        space = stand_setup.in_stands(space, fitted.model, study.stands)
    if site := fitted.site:
        sites = [
            Free(site.parameter, site.low, site.high, individual=name)
            for name, stand in study.stands.items()
            if not stand.heights_m
        ]
        space = replace(space, free=(*space.free, *sites))
    return replace(study, spaces={rules: space})
