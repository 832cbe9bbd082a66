"""The few fits that a report grows again and draws, and which trees it sets side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from calibrate.analysis.fit.best import Fit, best_fit
from calibrate.analysis.fit.regrown import Regrown, shown_values, targets_of
from calibrate.analysis.results import Results
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.study import Study
from calibrate.loss.targets import Target
from calibrate.simulation.plan import STUNTED
from calibrate.tree.quantities import HEIGHT
from calibrate.tree.table import Tree

MOST_FITS, MOST_INDIVIDUALS, MOST_TARGET_TREES, MOST_AGES = 3, 12, 8, 4
MOST_STANDS = 30
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class ShownFit:
    label: str
    fit: Fit
    individuals: Sequence[Regrown]


@dataclass(frozen=True)
class Pane:
    tree: Tree
    title: str
    detail: str


@dataclass(frozen=True)
class View:
    """Trees to be seen together, at one scale."""

    title: str
    panes: Sequence[Pane]


def fits_to_show(run: Run, results: Results) -> dict[str, Fit]:
    """By label: the winner of each weight set, or the first three under the only one."""
    ranking, several = results.ranking, len(results.verdicts) > 1
    if several or len(run.study.loss.individuals) > 1:
        ranking = ranking.drop_duplicates("weights")
    fits = {
        f"{rules} ({weights})" if several else rules: best_fit(run, rules, weights)
        for rules, weights in ranking[["rules", "weights"]].head(MOST_FITS).to_numpy()
    }
    return {label: fit for label, fit in fits.items() if fit}


def trees_to_show(study: Study, fit: Fit) -> dict[str, list[int]]:
    """The individuals to grow again, and the numbers of the targets at which each is drawn."""
    drawn = _drawn_targets(study)
    owners = [study.targets[number].individual for number in drawn]
    names = [name for name in dict.fromkeys([*owners, *fit.sets]) if name in fit.sets]
    if study.stands and not drawn:
        names.sort(key=lambda name: -study.stands[name].oldest_age)
        names = _spread(names, MOST_STANDS)
    names = names[: MOST_STANDS if study.stands else MOST_INDIVIDUALS]
    return {name: drawn or _spread_over_life(targets_of(study, name)) for name in names}


def _spread_over_life(targets: Mapping[int, Target]) -> list[int]:
    by_time = {(t.age or 0, 0 if t.age else t.values[HEIGHT]): n for n, t in targets.items()}
    return _spread([by_time[time] for time in sorted(by_time)], MOST_AGES)


def tree_views(study: Study, fits: Sequence[ShownFit]) -> list[View]:
    """Each 3D target beside the fits; or, with only tables, each fit at the targets' ages."""
    views = []
    for number in _drawn_targets(study):
        target = study.targets[number]
        assert target.tree is not None
        age = _years(target.age) if target.age else "matched by height"
        kind = "Simulated target" if target.simulated else "Measured"
        panes = [Pane(target.tree, kind, age)]
        for each in fits:
            for grown in each.individuals:
                if number in grown.ages and grown.trees:
                    panes.append(_pane(grown, grown.ages[number], each.label))
        views.append(View(f"{target.label}, {age}", panes))
    if views:
        return views
    if study.stands:
        shown = [grown for grown in fits[0].individuals if grown.trees]
        panes = [
            _pane(grown, max(grown.trees), f"stand {grown.individual}")
            for grown in _spread(shown[::-1], MOST_AGES)
        ]
        return [View(fits[0].label, panes)] if panes else []
    for each in fits:
        for grown in each.individuals:
            if grown.trees:
                title = f"{each.label}, {grown.individual}" if grown.individual else each.label
                views.append(View(title, [_pane(grown, age, each.label) for age in grown.trees]))
    return views[:MOST_TARGET_TREES]


def growth_table(fits: Sequence[ShownFit]) -> pd.DataFrame:
    """The simulated trees year by year."""
    tables = []
    for each in fits:
        for grown in each.individuals:
            values = grown.values.loc[:, ["[" not in name for name in grown.values]]
            place = {"rules": each.fit.key.rules, "weights": each.fit.key.weights}
            place["tree"] = grown.individual
            front = pd.DataFrame(place | {"age": values.index}, index=values.index)
            tables.append(pd.concat([front, values.add_prefix("simulated_")], axis=1))
    return pd.concat(tables, ignore_index=True)


def values_table(study: Study, fits: Sequence[ShownFit]) -> pd.DataFrame:
    """Each value of each target, beside that of each fit's simulated tree."""
    rows = []
    for each in fits:
        for grown in each.individuals:
            simulated = grown.values.to_dict("index")
            for number, age in sorted(grown.ages.items()):
                target, key = study.targets[number], each.fit.key
                place = key.rules, key.weights, target.label, target.simulated, age
                rows += [
                    (*place, name, value, simulated.get(age, {}).get(name, np.nan))
                    for name, value in shown_values(study, target).items()
                ]
    columns = ["rules", "weights", "target", "target_is_simulated", "age", "quantity"]
    return pd.DataFrame(rows, columns=[*columns, "target_value", "simulated_value"])


def _pane(grown: Regrown, age: int, label: str) -> Pane:
    reached = age if age in grown.trees else max(grown.trees)
    ending = grown.ending if reached == max(grown.values.index, default=0) else None
    then = f", then {ending.code}" if ending and ending.code != STUNTED else ""
    return Pane(grown.trees[reached], label, f"simulated, {_years(reached)}{then}")


def _years(age: int) -> str:
    return "1 year" if age == 1 else f"{age} years"


def _drawn_targets(study: Study) -> list[int]:
    numbers = [number for number, target in enumerate(study.targets) if target.tree is not None]
    return _spread(numbers, MOST_TARGET_TREES)


def _spread(items: Sequence[_Item], most: int) -> list[_Item]:
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places]
