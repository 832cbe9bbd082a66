"""Between a study and its emulator: what is to be emulated, and stored trees as arrays."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from calibrate.emulation.aims import Aims, Trees
from calibrate.experiment.execution.evaluation import Request, seeds_in_a_wave
from calibrate.experiment.run_folder.attempts import POOR_EMULATOR_ERROR
from calibrate.experiment.run_folder.store import Evaluation
from calibrate.experiment.study import Study
from calibrate.loss.comparison import Aim, term_of
from calibrate.loss.score import EXACT_SHARE, OK
from calibrate.loss.weights import ERRORS
from calibrate.tree.quantities import CROWN_BASE, HEIGHT

_USUAL_DENSITY_PER_HA = 2500.0  # It only places a stand of unknown density among the others.
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Emulated:
    """The part of a study that a request counts. Nothing in it owes anything to the rest."""

    study: Study
    request: Request

    @cached_property
    def _all_aims(self) -> dict[str, list[Aim]]:
        only = self.request.only
        return self.study.loss_seeing(only).aims(self.request.weights, only)

    @cached_property
    def units(self) -> list[str]:
        """In the order in which they take turns, which follows neither their names nor ages."""
        names = [name for name, own in self._all_aims.items() if any(a.factor for a in own)]
        return sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """Where the values that are needed lie among those that a unit's tree has stored."""
        places = {}
        for name in self.units:
            own = self._all_aims[name]
            crowns = {self._visit(aim) for aim in own if aim.factor and aim.name == CROWN_BASE}
            needed = [
                place
                for place, aim in enumerate(own)
                if aim.factor
                or (aim.name == HEIGHT and self._visit(aim) in crowns and self._gives_height)
            ]
            places[name] = [
                p for *_, p in sorted((self._visit(own[p]), own[p].name, p) for p in needed)
            ]
        return places

    @property
    def _gives_height(self) -> bool:
        """A crown base is learnt from the height, if the model is bound to give that."""
        return self.study.site is not None or bool(self.request.weights.get("LH"))

    def _visit(self, aim: Aim) -> tuple[str, float, float]:
        target = self.study.targets[aim.owner]
        individual = target.individual if self.study.loss.individuals != ("",) else ""
        return individual, target.age or np.inf, 0.0 if target.age else target.values[HEIGHT]

    @cached_property
    def aims(self) -> Aims:
        study, free = self.study, self.study.spaces[self.request.rules].free
        flat = [self._all_aims[name][place] for name in self.units for place in self._places[name]]
        visit_of = [self._visit(aim) for aim in flat]
        # Without stands there are no conditions, so all of a tree's values are learnt together.
        grouped = visit_of if study.stands else [(name, 0.0, 0.0) for name, _, _ in visit_of]
        visits = _numbered(grouped)
        # Only stands are alike enough to share what is learnt of one quantity.
        kind_of = [
            aim.name if study.stands and not aim.is_shape else number
            for number, aim in enumerate(flat)
        ]
        kinds, units = _numbered(kind_of), _numbered(self.units)
        terms = _numbered(sorted(study.loss.terms))
        heights = {visit_of[n]: n for n, aim in enumerate(flat) if aim.name == HEIGHT}
        unit = np.array([units[visit[0]] for visit in visit_of])
        measured, factor, scatter = np.array([(a.measured, a.factor, a.scatter) for a in flat]).T
        no_tree = np.bincount(unit, np.square(factor * measured) + scatter).astype(float)
        exact_loss = max(EXACT_SHARE**2 * no_tree.sum(), 1e-100)
        return Aims(
            unit=unit,
            visit=np.array([visits[visit] for visit in grouped]),
            kind=np.array([kinds[kind] for kind in kind_of]),
            below=np.array(
                [
                    heights.get(visit, -1) if aim.name == CROWN_BASE else -1
                    for aim, visit in zip(flat, visit_of, strict=True)
                ]
            ),
            measured=measured,
            factor=factor,
            widest_ratio=np.array([aim.widest_ratio for aim in flat]),
            scatter=scatter,
            residuals=np.array([aim.residuals for aim in flat]),
            term=np.array([terms[term_of(aim.name)] for aim in flat]),
            conditions=np.log([self._conditions(name, age) for name, age, _ in visits]),
            axes=np.array(
                [
                    [axis for axis, each in enumerate(free) if each.individual in ("", name)]
                    for name in self.units
                ]
            ),
            has_sites=study.site is not None,
            is_fold=self.request.only is not None,
            loss_of_no_tree=no_tree,
            exact_loss=exact_loss,
            least_loss=self._share_seen if ERRORS in self.request.weights else exact_loss,
            trees_averaged=study.settings.search.seeds / seeds_in_a_wave(study),
            poor_error=POOR_EMULATOR_ERROR,
        )

    @property
    def _share_seen(self) -> float:
        """The loss that sampling errors alone would give these targets."""
        counts = [sum(aim.factor > 0 for aim in own) for own in self._all_aims.values()]
        return sum(counts) / sum(map(len, self._all_aims.values()))

    def _conditions(self, name: str, age: float) -> list[float]:
        """Age and density, and with solved sites the height, from the nearest that is counted."""
        if not (stand := self.study.stands.get(name)):
            return []
        conditions = [age, np.nan_to_num(stand.density_at(age), nan=_USUAL_DENSITY_PER_HA)]
        if self.study.site:
            seen = {self._visit(a)[1] for a in self._all_aims[name] if a.factor}
            heights_m = {at: m for at, m in stand.heights_m.items() if at in seen}
            nearest = min(heights_m, key=lambda at: (abs(at - age), at), default=None)
            conditions.append(heights_m[nearest] * age / nearest if nearest else age)
        return conditions

    def trees(self, stored: Sequence[Evaluation], units: Sequence[str]) -> Trees:
        """`units` are those that took turns when the trees were grown."""
        numbers, site = _numbered(self.units), self.study.site
        values = np.zeros((len(stored), self.aims.of_unit.shape[1]))
        extras, is_sound = np.zeros((len(stored), 2)), np.zeros(len(stored), bool)
        names = [units[each.number % len(units)] for each in stored]
        for row, (name, (_, _, score)) in enumerate(zip(names, stored, strict=True)):
            if score.status == OK and score.simulated is not None:
                own = score.simulated[self._places[name]]
                values[row, : len(own)], is_sound[row] = own, np.isfinite(own).all()
                if site:  # A fold may have left it no height to solve a site from.
                    solved, miss = (site.usual, 0.0) if score.sites is None else score.sites
                    extras[row] = site.place_of(solved), miss
        space = self.study.spaces[self.request.rules]
        return Trees(
            points=space.point_of(
                np.reshape([each.values for each in stored], (-1, len(space.free)))
            ),
            unit=np.array([numbers[name] for name in names], dtype=np.int64),
            values=values,
            site=extras[:, 0],
            height_miss=extras[:, 1],
            is_sound=is_sound,
            loss=np.array([each.score.loss for each in stored]),
        )


def _numbered(items: Sequence[_Item]) -> dict[_Item, int]:
    return {item: number for number, item in enumerate(dict.fromkeys(items))}
