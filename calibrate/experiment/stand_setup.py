"""From targets to stands: naming them, checking them, and giving each its own parameter set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from calibrate.errors import InputError, unknown_name
from calibrate.experiment.settings import StandSettings
from calibrate.experiment.space import Space
from calibrate.experiment.stand_ages import with_stand_ages
from calibrate.formats.parameter_sets import Knots, as_knots
from calibrate.loss.stands import Stand, stand_means
from calibrate.loss.targets import Target
from calibrate.models.protocol import Model
from calibrate.notes import Note
from calibrate.words import listed

ANY_DENSITY = ((0.0, 1000.0), (1.0, 1000.0))  # For asking a model whether density matters to it.
_OLD_YEARS = 60  # About twice the age of the oldest trees that the built-in models were made for.


def complete_rows(frame: pd.DataFrame, source: str, age: Any = None) -> pd.DataFrame:
    """Give a stand's age to its rows that lack one, as when it is typed only once."""
    if "stand" not in frame:
        return frame
    if (unnamed := frame["stand"].isna()).any() and not unnamed.all():
        raise InputError(
            f"{source}, row {unnamed.idxmax()}: has no stand, though other rows do; fill it in"
        )
    if "age" not in frame or age is not None or unnamed.all():
        return frame
    ages = frame.groupby("stand")["age"]
    known = frame["age"].fillna(ages.transform("first").where(ages.transform("nunique") == 1))
    if known.isna().any():
        row = known.isna().idxmax()
        raise InputError(
            f"{source}, row {row}: stand {frame['stand'][row]} has no age here; fill it in"
        )
    return frame.assign(age=known)


def as_stands(
    targets: Sequence[Target], settings: StandSettings
) -> tuple[list[Target], list[Note]]:
    """The means of each stand, and notes on how the stands were understood."""
    for target in targets:
        if target.age is None:
            raise InputError(
                f"{target.label}: a stand needs an age, since its site is read from its height "
                'at that age; give one in place of "by-height"'
            )
    named = [replace(each, stand=each.stand or _stand_name(each)) for each in targets]
    notes = []
    if unnamed := [new.stand for old, new in zip(targets, named, strict=True) if not old.stand]:
        notes.append(
            Note(
                "stands-unnamed",
                "some targets name no stand, so each scan, and each table's rows of one age and "
                f"density, were taken as one: {listed(dict.fromkeys(unnamed))}",
            )
        )
    aged, on_ages = with_stand_ages(named, settings.ages)
    if old := dict.fromkeys(each.stand for each in aged if (each.age or 0) > _OLD_YEARS):
        notes.append(
            Note(
                "stands-old",
                f"the trees of stand {listed(old)} are over {_OLD_YEARS} years old; such trees are "
                "slow to simulate and may die in the model, so try the younger stands first",
            )
        )
    return stand_means(aged), notes + on_ages


def _stand_name(target: Target) -> str:
    if target.tree is not None:
        return target.individual or target.label
    density = f" at {target.density_per_ha:g}" if target.density_per_ha else ""
    return f"aged {target.age}{density}"


def density_curves(settings: StandSettings) -> dict[str, Knots]:
    for name, knots in settings.density.items():
        if not isinstance(knots, list | tuple) or len(knots) < 2:
            raise InputError(
                f"density.{name}: give two or more pairs of age and trees on a hectare, such as "
                "[[5, 6000], [15, 2500]]; a single density goes in the column density_per_ha"
            )
    curves = {name: as_knots(knots, f"density.{name}") for name, knots in settings.density.items()}
    for name, knots in curves.items():
        if min(density for _, density in knots) <= 0:
            raise InputError(f"density.{name}: a stand's density must be above 0 at every age")
    return curves


def check_stands(stands: Mapping[str, Stand], settings: StandSettings) -> None:
    for name in sorted(settings.density.keys() - stands.keys()):
        raise InputError(f"density: {unknown_name('stand', name, stands)}")
    unknown = [name for name, stand in stands.items() if not stand.heights_m]
    if unknown and settings.site == "from-height":
        raise InputError(
            f"stand {listed(unknown)} has no height to read its site from; give one, or set "
            'site = "shared"'
        )


def in_stands(space: Space, model: Model, stands: Mapping[str, Stand]) -> Space:
    """Each stand's own set, which holds its density."""
    own = dict(space.own_bases)
    for name, stand in stands.items():
        if stand.density and (dense := model.in_stand(own.get(name, space.base), stand.density)):
            own[name] = dense
    return replace(space, own_bases=own)


def density_notes(space: Space, model: Model, stands: Mapping[str, Stand]) -> list[Note]:
    unknown = [name for name, stand in stands.items() if not stand.density]
    if model.in_stand(space.base, ANY_DENSITY) is None:
        has_any = len(unknown) < len(stands)
        sentence = f"model '{model.name}' takes no account of a stand's density"
        return [Note("density-unheeded", sentence)] * has_any
    notes = []
    if unknown:
        notes.append(
            Note(
                "density-unknown",
                f"no density_per_ha is given for stand {listed(unknown)}, so it is grown at the "
                "density of the parameter set that the search starts from, which may be far from "
                "the true one",
            )
        )
    if levelled := levelled_densities(space, model, stands):
        notes.append(
            Note(
                "density-levelled",
                f"model '{model.name}' knows one density only, so stand {listed(levelled)} is "
                "grown at its latest density throughout",
            )
        )
    return notes


def levelled_densities(space: Space, model: Model, stands: Mapping[str, Stand]) -> dict[str, float]:
    """The latest density of each stand whose density changes, if the model heeds no other."""
    thinned = ((0.0, 2 * ANY_DENSITY[0][1]), ANY_DENSITY[1])
    level = model.in_stand(space.base, ANY_DENSITY)
    if level is None or level != model.in_stand(space.base, thinned):
        return {}
    return {
        name: stand.density[-1][1]
        for name, stand in stands.items()
        if len({density for _, density in stand.density}) > 1
    }
