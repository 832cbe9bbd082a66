"""Stands: their trees joined into means, and what is known of each stand."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrate.errors import InputError
from calibrate.formats.parameter_sets import Knots
from calibrate.loss.means import sample_of
from calibrate.loss.targets import Target
from calibrate.tree.quantities import NEEDLE_MASS


@dataclass(frozen=True)
class Stand:
    """`heights_m` is by age. `density` is trees per hectare by age, and empty if unknown."""

    name: str
    heights_m: Mapping[int, float]
    density: Knots
    oldest_age: int

    def density_at(self, age: float) -> float:
        return float(np.interp(age, *np.transpose(self.density))) if self.density else math.nan


def stand_means(targets: Sequence[Target]) -> list[Target]:
    """One target for each stand and age. Its 3D trees follow it, with only their shapes."""
    groups: dict[tuple[str, int | None], list[Target]] = defaultdict(list)
    for target in targets:
        groups[target.stand, target.age].append(target)
    means = []
    for (stand, age), members in groups.items():
        names = dict.fromkeys(name for each in members for name in (*each.values, *each.measured))
        samples = {name: sample_of(members, name) for name in names}
        mean = Target(
            label=f"stand {stand}",
            age=age,
            values={
                name: samples[name].mean
                for name in names
                if name != NEEDLE_MASS or any(name in each.values for each in members)
            },
            individual=stand,
            simulated=any(each.simulated for each in members),
            weighed_kg=samples[NEEDLE_MASS].mean if NEEDLE_MASS in samples else None,
            stand=stand,
            density_per_ha=_one_density(members),
            counts={name: sample.trees for name, sample in samples.items()},
            spreads={name: s.spread for name, s in samples.items() if not math.isnan(s.spread)},
        )
        means.append(mean)
        means += [
            replace(each, values={}, weighed_kg=None, individual=stand)
            for each in members
            if each.tree is not None
        ]
    return means


def _one_density(members: Sequence[Target]) -> float | None:
    given = {each.density_per_ha: each for each in reversed(members) if each.density_per_ha}
    if len(given) > 1:
        (one, first), (other, second), *_ = reversed(given.items())
        raise InputError(
            f"stand {first.stand} has two densities at age {first.age}: {one:g} in {first.label} "
            f"and {other:g} in {second.label}; correct one, or give the stands different names"
        )
    return next(iter(given), None)


def stands_of(targets: Sequence[Target], curves: Mapping[str, Knots]) -> dict[str, Stand]:
    """From the targets of `stand_means`. `curves` gives a stand's density in place of theirs."""
    groups: dict[str, list[tuple[int, Target]]] = defaultdict(list)
    for target in targets:
        groups[target.stand].append((target.age or 0, target))
    stands = {}
    for name, members in groups.items():
        measured = {age: each.density_per_ha for age, each in members if each.density_per_ha}
        knots = tuple((float(age), density) for age, density in sorted(measured.items()))
        if len(knots) == 1:  # A curve has two knots.
            knots = ((0.0, knots[0][1]), *knots)
        heights_m = {age: t.values["height_m"] for age, t in members if "height_m" in t.values}
        stands[name] = Stand(name, heights_m, curves.get(name, knots), max(a for a, _ in members))
    return stands
