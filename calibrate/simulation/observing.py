"""`observe`: the one way in which a tree is grown for a result."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

from calibrate.errors import InputError, raise_outside_cause
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.protocol import GrowthEnded, Model, Stage
from calibrate.notes import Note
from calibrate.simulation.measuring import MeasuredStage
from calibrate.simulation.plan import OFF_HEIGHT, STUNTED, Observation, Plan, Unit, Visit
from calibrate.simulation.site import (
    HEIGHT_MISSED_SHARE,
    Site,
    Trial,
    first_guess,
    height_miss,
    solve,
)
from calibrate.tree.quantities import HEIGHT

_STALLED_YEARS = 10


def observe(
    model: Model, parameters: Mapping[str, ParameterSet], plan: Plan
) -> Iterator[Observation]:
    """Grow each unit from its own complete set, and yield what each of its visits finds.

    A unit's observations depend on nothing but its own inputs. Trees grow only as far as the
    observations are read, so a reader abandons a hopeless one by reading no more.
    """
    for unit in plan.units:
        first = parameters[unit.name]
        trees = [first, *(replace(first, seed=first.seed + n) for n in range(1, plan.seeds))]
        if plan.site and unit.heights_m:
            yield from _on_its_site(model, trees, unit, plan, plan.site)
        else:
            for own in trees:
                yield from _grow(model, own, unit, plan)


def _on_its_site(
    model: Model, trees: Sequence[ParameterSet], unit: Unit, plan: Plan, site: Site
) -> Iterator[Observation]:
    """A unit's trees share one site, on which their mean height is the stand's."""
    of_height = [Visit(age, quantities=(HEIGHT,)) for age in unit.heights_m]
    both = replace(unit, visits=list(dict.fromkeys([*unit.visits, *of_height])))
    strict = replace(plan, required={*plan.required, HEIGHT})

    def sapling(value: float, ages: tuple[int, int]) -> dict[int, float]:
        found: dict[int, float] = {}
        young = Unit(unit.name, [Visit(age, quantities=(HEIGHT,)) for age in ages])
        try:
            for each in _grow(model, site.placed(trees[0], value), young, strict):
                if each.values:
                    found[each.age] = each.values[HEIGHT]
        except Exception as error:  # A model owes nothing at ages that nobody measured.
            raise_outside_cause(error)
        return found

    def grow(value: float, count: int) -> list[list[Observation]]:
        own = grown.setdefault(value, [])
        for each in trees[len(own) : count]:
            own.append([*_grow(model, site.placed(each, value), both, strict)])
        return [[each for each in tree if each.visit in of_height] for tree in own]

    def visited(value: float) -> list[Observation]:
        return [each for tree in grown[value] for each in tree if each.visit in unit.visits]

    def trial(count: int, value: float) -> Trial:
        heights = grow(value, count)
        if grown_m := _mean_heights_m(heights):
            miss = height_miss(unit.heights_m, grown_m)
            is_short = miss < -site.tolerance
            is_last = is_short and plan.is_overgrown and plan.is_overgrown(visited(value))
            return Trial(miss, max(grown_m), bool(is_last))
        last = heights[0][-1]
        return Trial(
            math.inf if last.note and last.note.code == "oversize" else -math.inf, last.age
        )

    grown: dict[float, list[list[Observation]]] = {}
    if (best := unit.likely_site) is not None:
        best = solve(site, best, partial(trial, len(trees)))
    else:  # One tree finds the way for the others, whose mean is smoother and can come nearer.
        best = solve(site, first_guess(site, unit.heights_m, sapling), partial(trial, 1))
        if len(trees) > 1:
            nearer = replace(site, tolerance=site.tolerance / len(trees) ** 0.5)
            best = solve(nearer, best, partial(trial, len(trees)))
    off = _off_height(unit, _mean_heights_m(grow(best, len(trees))))
    return (each._replace(site=best, note=each.note or off) for each in visited(best))


def _mean_heights_m(trees: Sequence[Sequence[Observation]]) -> dict[int, float]:
    """By age, of the trees that did not end early."""
    whole = [tree for tree in trees if not tree[-1].note]
    return {
        alike[0].age: fmean(each.values[HEIGHT] for each in alike)
        for alike in zip(*whole, strict=True)
    }


def _off_height(unit: Unit, grown_m: Mapping[int, float]) -> Note | None:
    if not grown_m or abs(height_miss(unit.heights_m, grown_m)) <= HEIGHT_MISSED_SHARE:
        return None
    age = max(unit.heights_m)
    return Note(
        OFF_HEIGHT,
        f"no site brings stand {unit.name} to its height of {unit.heights_m[age]:.3g} m, and its "
        f"tree is {grown_m[age]:.3g} m",
    )


def _grow(model: Model, parameters: ParameterSet, unit: Unit, plan: Plan) -> Iterator[Observation]:
    """Yield each visit as the tree gets to it, then those that it never did, then its years."""
    by_age: dict[int, list[Visit]] = {}
    for visit in unit.visits:
        if visit.age is not None:
            by_age.setdefault(visit.age, []).append(visit)
    by_height = sorted((v for v in unit.visits if v.age is None), key=lambda v: -v.height_m)
    is_followed = unit.followed_to is not None
    years = max([*by_age, plan.oldest_age if by_height else 0, unit.followed_to or 0])
    stage, tallest_m, taller_at, ending = Stage(age=0), 0.0, 0, None
    followed: list[Observation] = []
    try:
        for stage in model.grow(parameters, years):
            age, due = stage.age, by_age.pop(stage.age, [])
            if due or by_height or is_followed:
                ratio = unit.dbh_ratios[age] if age < len(unit.dbh_ratios) else 1.0
                measured = MeasuredStage(
                    stage, plan.specific_needle_area, unit.dbh_spread, ratio, plan.as_scanned
                )
            if by_height:
                height_m = measured.value(HEIGHT)
                # This year is the nearest if the next, at the same pace, would be further off.
                reach_m = height_m + max(height_m - tallest_m, 0) / 2 * (tallest_m > 0)
                while age and by_height and by_height[-1].height_m <= reach_m:
                    due.append(by_height.pop())
                if height_m > tallest_m:
                    tallest_m, taller_at = height_m, age
            for visit in due:
                yield _visited(unit, visit, age, measured, plan)
            if is_followed:
                values = {name: measured.value_if_given(name) for name in unit.yearly if age}
                year = Observation(unit.name, None, age, values, history=dict(stage.history))
                followed.append(year._replace(acted={r: int(n) for r, n in stage.acted.items()}))
            is_done = not by_age and age >= (unit.followed_to or 0)
            if is_done and (not by_height or age - taller_at >= _STALLED_YEARS):
                break
        if by_age:
            raise InputError(f"the model gave no stage at age {min(by_age)}")
        if by_height:
            ending = Note(STUNTED, f"only {tallest_m:.2f} m tall at age {stage.age}")
    except GrowthEnded as error:
        ending = Note(error.status, str(error), f"after year {stage.age}")
        if is_followed and stage.tree:  # It is part-way through the fatal year; grow it again.
            lived = stage.age
            stage = next(each for each in model.grow(parameters, years) if each.age == lived)
    for visit in [*(each for visits in by_age.values() for each in visits), *by_height]:
        reached = stage.age / visit.age if visit.age else tallest_m / (visit.height_m or 1.0)
        yield Observation(unit.name, visit, stage.age, shortfall=1 - min(reached, 1), note=ending)
    if is_followed:
        *earlier, last = followed or [Observation(unit.name, None, 0)]
        yield from earlier
        yield last._replace(tree=stage.tree() if stage.tree else None, note=ending)


def _visited(unit: Unit, visit: Visit, age: int, stage: MeasuredStage, plan: Plan) -> Observation:
    values = {
        name: stage.value(name) if name in plan.required else stage.value_if_given(name)
        for name in visit.quantities
    }
    return Observation(unit.name, visit, age, values, stage.tree if visit.keeps_tree else None)
