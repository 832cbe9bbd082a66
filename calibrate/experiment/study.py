"""An experiment, resolved: all that its searches depend on, free of the files it came from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from calibrate.experiment import stand_setup
from calibrate.experiment.settings import Settings
from calibrate.experiment.space import Space
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.density import Density
from calibrate.loss.residuals import Loss
from calibrate.loss.stands import Stand, stands_of, usual_dbh_spread
from calibrate.loss.targets import Target
from calibrate.models.protocol import Model
from calibrate.models.registry import find_model
from calibrate.notes import Note
from calibrate.simulation.density import DensityHistory
from calibrate.simulation.plan import Plan, Unit, Visit
from calibrate.simulation.site import Site
from calibrate.tree.species import SpeciesConstants


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """`weights` is None for a set that the pilot sample has yet to balance.

    `site` is given where each stand's site is solved from its height. A run that
    `predates_format_3` keeps its residuals in the order of its tables, and solved its sites in
    another way.
    """

    name: str
    settings: Settings
    spaces: Mapping[str, Space]
    weights: Mapping[str, Mapping[str, float] | None]
    hashes: Mapping[str, str]
    targets: tuple[Target, ...] = ()
    notes: tuple[Note, ...] = ()
    scan_quality: Mapping[str, Any] = field(default_factory=dict)
    site: Site | None = None
    predates_format_3: bool = False

    @property
    def model(self) -> Model:
        return find_model(self.settings.model)

    @property
    def starts_from_set(self) -> bool:
        """Whether searches first try the start's own values; by default, if one is named."""
        asked = self.settings.search.from_start
        return self.settings.start is not None if asked is None else asked

    @cached_property
    def stands(self) -> dict[str, Stand]:
        settings = self.settings.stands
        curves = stand_setup.density_curves(settings) if settings else {}
        return stands_of(self.targets, curves, self.density_history) if settings else {}

    @property
    def start(self) -> ParameterSet:
        """The set that supplies what is not fitted, with the first combination's rules."""
        return next(iter(self.spaces.values())).base

    @property
    def density_history(self) -> DensityHistory:
        stands, species = self.settings.stands, SpeciesConstants(**self.start.species_constants)
        return DensityHistory(bool(stands and stands.density_history != "level"), species)

    def dbh_spread(
        self, stand: str, only: frozenset[int] | None = None, *, is_held_out: bool = False
    ) -> float:
        """As the fitted targets show it. `only` numbers those, or else the ones held out."""
        if not self.stands or self.predates_format_3:
            return 0.0
        if only is not None and (only, is_held_out) not in self._seen_stands:
            seen = [t for n, t in enumerate(self.targets) if (n in only) != is_held_out]
            self._seen_stands[only, is_held_out] = stands_of(seen, {}, self.density_history)
        stands = self.stands if only is None else self._seen_stands[only, is_held_out]
        if stand not in stands:
            return usual_dbh_spread(stands.values())
        return stands[stand].dbh_spread or 0.0

    def unit(
        self,
        name: str,
        visits: Sequence[Visit],
        only: frozenset[int] | None = None,
        *,
        is_held_out: bool = False,
        **others: Any,
    ) -> Unit:
        """An individual whose observations are the means of its stand, if it has one."""
        spread = self.dbh_spread(name, only, is_held_out=is_held_out)
        ratios = self._dbh_ratios.get(name, ())
        return Unit(name, visits, dbh_spread=spread, dbh_ratios=ratios, **others)

    @cached_property
    def _dbh_ratios(self) -> dict[str, tuple[float, ...]]:
        history = self.density_history
        return {name: own.dbh_ratios(history, own.oldest_age) for name, own in self.stands.items()}

    @cached_property
    def _seen_stands(self) -> dict[tuple[frozenset[int], bool], dict[str, Stand]]:
        return {}

    @cached_property
    def loss(self) -> Loss:
        return self._loss_of(None)

    def loss_seeing(self, only: frozenset[int] | None) -> Loss:
        """The loss of a fit to some targets, in which not even the others' spreads play a part."""
        if only is None or self.predates_format_3:
            return self.loss
        if only not in self._losses:
            self._losses[only] = self._loss_of(only)
        return self._losses[only]

    @cached_property
    def _losses(self) -> dict[frozenset[int], Loss]:
        return {}

    def _loss_of(self, seen: frozenset[int] | None) -> Loss:
        loss, parameters = self.settings.loss, self.settings.parameters
        return Loss(
            self.targets,
            Density(loss.density, loss.density_sigma_m),
            individuals=bool(self.stands or parameters.per_tree or parameters.trees),
            solved_sites=len(self.stands) if self.site else 0,
            predates_format_3=self.predates_format_3,
            seen=seen,
            with_structure=loss.has_structure,
        )

    @cached_property
    def folds(self) -> dict[str, frozenset[int]]:
        """For each fold of the validation, the numbers of the targets that it holds out."""
        validation, of_stand = self.settings.search.validation, self._stand_folds()
        folds: dict[str, set[int]] = {}
        for number, target in enumerate(self.targets if validation != "none" else ()):
            if validation == "stand":
                name = f"fold {of_stand[target.stand]}"
            elif validation == "age" and target.age is not None:
                name = f"age {target.age}"
            else:
                name = target.individual or f"{number + 1}: {target.label}"
            folds.setdefault(name, set()).add(number)
        return {name: frozenset(numbers) for name, numbers in folds.items()}

    def plan(self, units: Sequence[Unit]) -> Plan:
        """To grow the units as the study's settings say."""
        loss, seeds = self.settings.loss, self.settings.search.seeds
        area, as_scanned = loss.specific_needle_area, bool(self.scan_quality)
        return Plan(units, self.site, (), seeds, loss.oldest_age, area, as_scanned)

    def sets_for(
        self, rules: str, values: Sequence[float], seed: int, sites: Sequence[float] | None = None
    ) -> dict[str, ParameterSet]:
        """The set of each individual, on its site where that is given."""
        names = self.loss.individuals
        sets = {name: self.spaces[rules].set_for(values, name, seed) for name in names}
        for name, site in zip(names, sites or (), strict=False):
            if self.site and not math.isnan(site):
                sets[name] = self.site.placed(sets[name], site)
        return sets

    def named_values(self, rules: str, values: Sequence[float]) -> str:
        pairs = zip(self.spaces[rules].names, values, strict=True)
        named = ", ".join(f"{name}={value:.6g}" for name, value in pairs)
        return f"{rules} at {named or 'its start'}"

    def _stand_folds(self) -> dict[str, int]:
        """Stands are dealt out by age and height, so that every fold has young and old ones."""

        def size(name: str) -> tuple[int, float, str]:
            stand = self.stands[name]
            return stand.oldest_age, max(stand.heights_m.values(), default=0.0), name

        in_order = enumerate(sorted(self.stands, key=size))
        return {name: place % self.settings.search.folds + 1 for place, name in in_order}
