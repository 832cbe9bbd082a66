"""An experiment, resolved: all that its searches depend on, free of the files it came from."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from calibrate.errors import InputError, unknown_name, warn
from calibrate.experiment import stand_setup
from calibrate.experiment.settings import Settings, StandSettings, beside, read_settings
from calibrate.experiment.space import Space, build_spaces, site_bounds
from calibrate.experiment.target_files import load_targets
from calibrate.formats.text import require_file
from calibrate.loss.density import Density
from calibrate.loss.scorer import Scorer
from calibrate.loss.stands import Stand, stands_of
from calibrate.loss.targets import Target
from calibrate.loss.weights import (
    BALANCED,
    ERRORS,
    PAPER_TERMS,
    PAPER_WEIGHTS,
    TERMS,
    fixed_weights,
)
from calibrate.models.protocol import Model
from calibrate.models.registry import find_model, load_plugin
from calibrate.models.sets import find_parameter, load_set
from calibrate.simulation.site import Site
from calibrate.tree.quantities import NEEDLE_AREA, NEEDLE_MASS
from calibrate.words import listed


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """`weights` is None for a set that the pilot sample has yet to balance.

    `site` is given where each stand's site is solved from its height. `also_recorded` names what
    evaluations record besides what was measured.
    """

    name: str
    settings: Settings
    spaces: Mapping[str, Space]
    weights: Mapping[str, Mapping[str, float] | None]
    hashes: Mapping[str, str]
    targets: tuple[Target, ...] = ()
    notes: tuple[str, ...] = ()
    scan_quality: Mapping[str, Any] = field(default_factory=dict)
    site: Site | None = None
    also_recorded: tuple[str, ...] = ()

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
        return stands_of(self.targets, stand_setup.density_curves(settings)) if settings else {}

    @cached_property
    def scorer(self) -> Scorer:
        loss, parameters = self.settings.loss, self.settings.parameters
        return Scorer(
            self.targets,
            Density(loss.density, loss.density_sigma_m),
            individuals=bool(self.stands or parameters.per_tree or parameters.trees),
            oldest_age=loss.oldest_age,
            specific_needle_area=loss.specific_needle_area,
            stands=self.stands,
            site=self.site,
            also_recorded=self.also_recorded,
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

    def _stand_folds(self) -> dict[str, int]:
        """Stands are dealt out by age and height, so that every fold has young and old ones."""

        def size(name: str) -> tuple[int, float, str]:
            stand = self.stands[name]
            return stand.oldest_age, max(stand.heights_m.values(), default=0.0), name

        in_order = enumerate(sorted(self.stands, key=size))
        return {name: place % self.settings.search.folds + 1 for place, name in in_order}


def plan_study(path: Path) -> Study:
    """Read and check an experiment file. Its targets are hashed, but not yet read."""
    return plan_from_settings(read_settings(path), path)


def plan_from_settings(settings: Settings, path: Path) -> Study:
    with _inside(path, "plugins"):
        for plugin in settings.plugins:
            load_plugin(beside(path.parent, plugin))
    with _inside(path, "model"):
        model = find_model(settings.model)
    with _inside(path, "rules"):
        asked = [
            rules
            for entry in settings.rules
            for rules in (model.combinations() if entry == "all" else [entry])
        ]
        combinations = list(dict.fromkeys(map(model.canonical_rules, asked)))
    with _inside(path, "start"):
        named = settings.start and settings.start.replace("\\", "/")
        start = load_set(named, model=model.name, relative_to=path.parent)
    with _inside(path, "parameters"):
        spaces = build_spaces(model, start, combinations, settings.parameters, settings.stands)
        for name in settings.parameters.per_tree:
            fitted = {free.parameter for space in spaces.values() for free in space.free}
            if find_parameter(model, name).name not in fitted:
                raise InputError(f"{name} is in per_tree but is not fitted; free it")
        site = None
        if settings.stands and settings.stands.site == "from-height":
            name = find_parameter(model, model.site_parameter).name
            low, high = site_bounds(model, settings.parameters)
            site = Site(name, low, high, model.site_tolerance, start.values[name])
    with _inside(path, "search.validation"):
        _check_validation(settings)
    with _inside(path, "stands"):
        stand_setup.density_curves(settings.stands or StandSettings())
    with _inside(path, "loss.weights"):
        weights = _weight_sets(settings, model)
    with _inside(path, "targets"):
        hashes = {entry.file: _hash(beside(path.parent, entry.file)) for entry in settings.targets}
    hashes |= {plugin: _hash(beside(path.parent, plugin)) for plugin in settings.plugins}
    return Study(
        name=path.name, settings=settings, spaces=spaces, weights=weights, hashes=hashes, site=site
    )


def with_targets(plan: Study, path: Path) -> Study:
    """Read the targets, segmenting any scans, and check them against the rest of the plan."""
    settings = plan.settings
    loaded = load_targets(
        settings.targets,
        path.parent,
        observables={each.name: each.unit for each in plan.model.observables},
        specific_needle_area=settings.loss.specific_needle_area,
        of_stands=settings.stands is not None or ERRORS in settings.loss.weights,
    )
    study = replace(plan, targets=tuple(loaded.targets), scan_quality=loaded.scan_quality)
    notes = loaded.notes
    if settings.stands:
        with _inside(path, "stands"):
            study = _with_stands(study, settings.stands, notes)
    elif any(entry.stand or entry.density_per_ha for entry in settings.targets):
        notes.append("stand and density_per_ha have no effect on the trees without [stands]")
        warn(f"{path}: {notes[-1]}")
    elif len({target.stand for target in study.targets}) > 1:
        notes.append(
            "the trees come from several stands, but are all compared with one simulated tree; "
            "add a line [stands] to grow each stand at its own density and site"
        )
    terms = study.scorer.terms
    if ERRORS in settings.loss.weights:
        notes += _notes_on_errors(study)
    for name, weights in study.weights.items():
        if weights is not None and not any(weights[term] for term in terms):
            raise InputError(
                f"{path}: loss.weights: '{name}' gives no weight to what the targets supply "
                f'({", ".join(terms)}); use "{BALANCED}" or weights of your own'
            )
        idle = [TERMS[term] for term in terms if term in TERMS and term not in PAPER_TERMS]
        if idle and name in PAPER_WEIGHTS:
            notes.append(
                f"the weights '{name}' give no weight to {listed(idle)}, so the search does not "
                f"try to match that; '{ERRORS}' and '{BALANCED}' do"
            )
    missing = [TERMS[term] for term in PAPER_TERMS if term not in terms]
    if missing and settings.loss.weights != [ERRORS]:
        notes.append(
            f"left out of the loss, since no target can be scored by them: {', '.join(missing)}"
        )
    if len(study.folds) == 1:
        left_out = settings.search.validation
        raise InputError(f"{path}: search.validation: there is only one {left_out} to leave out")

    per_tree = [find_parameter(plan.model, name).name for name in settings.parameters.per_tree]
    if (per_tree or settings.parameters.trees) and "" in study.scorer.individuals:
        key = "per_tree" if per_tree else "trees"
        raise InputError(
            f"{path}: parameters.{key} needs every target to name its tree; "
            'give tree = "..." or a column named tree'
        )
    for name in sorted(settings.parameters.trees.keys() - study.scorer.individuals):
        unknown = unknown_name("tree", name, study.scorer.individuals)
        raise InputError(f"{path}: parameters.trees: {unknown}")
    for fold, held_out in study.folds.items() if per_tree else ():
        seen = {each.individual for i, each in enumerate(study.targets) if i not in held_out}
        if len(seen) < len(study.scorer.individuals):
            raise InputError(
                f"{path}: search.validation: leaving out {fold} leaves a tree with nothing to fit "
                "its per_tree parameters to; drop one of the two settings"
            )
    spaces = {
        rules: space.per_tree(per_tree, study.scorer.individuals)
        for rules, space in study.spaces.items()
    }
    return replace(study, spaces=spaces, notes=tuple(notes))


def _with_stands(study: Study, settings: StandSettings, notes: list[str]) -> Study:
    means, understood = stand_setup.as_stands(study.targets, settings)
    study = replace(study, targets=tuple(means))
    model, stands = study.model, study.stands
    stand_setup.check_stands(stands, settings)
    notes += understood + stand_setup.density_notes(
        next(iter(study.spaces.values())), model, stands
    )
    spaces = {name: stand_setup.in_stands(own, model, stands) for name, own in study.spaces.items()}
    return replace(study, spaces=spaces)


def _check_validation(settings: Settings) -> None:
    validation = settings.search.validation
    if validation == "stand" and not settings.stands:
        raise InputError('"stand" needs stands; add a line [stands] to the experiment')
    if validation == "tree" and (settings.stands or ERRORS in settings.loss.weights):
        raise InputError(
            'single trees cannot be left out of the means that are fitted; use "stand" or "age"'
        )


def _notes_on_errors(study: Study) -> list[str]:
    means = [cell.mean for cell in study.scorer.cells if cell.mean]
    notes = []
    if assumed := list(dict.fromkeys(m.name.partition("[")[0] for m in means if m.is_assumed)):
        notes.append(
            f"the sampling error of {', '.join(assumed)} is unknown, so the weights '{ERRORS}' "
            "assume a usual one, and their loss has no natural scale; give single trees, or both "
            "columns n and NAME_sd"
        )
    if mixed := [t.stand for t in study.targets if _has_unweighed_needles(t)]:
        notes.append(
            f"some needles of stand {listed(dict.fromkeys(mixed))} were weighed, so the weights "
            f"'{ERRORS}' use those alone, and not the needle areas of its other trees"
        )
    if {"LAD", "BD"} & {*study.scorer.terms}:
        notes.append(
            f"the weights '{ERRORS}' leave out needle area density and branching, which have no "
            "standard error"
        )
    return notes


def _has_unweighed_needles(mean: Target) -> bool:
    return mean.counts.get(NEEDLE_AREA, 0) > mean.counts.get(NEEDLE_MASS, 0) > 0


@contextmanager
def _inside(path: Path, place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {place}: {error}") from error.__cause__


def _hash(path: Path) -> str:
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _weight_sets(settings: Settings, model: Model) -> dict[str, dict[str, float] | None]:
    sets: dict[str, dict[str, float] | None] = {}
    weights: dict[str, float] | None
    for entry in settings.loss.weights:
        if isinstance(entry, dict):
            terms = dict(entry)
            name = terms.pop("name", "own")
            if name in (*PAPER_WEIGHTS, BALANCED) or not re.fullmatch(r"\w[\w -]*", str(name)):
                raise InputError(f"{name!r} cannot name weights of your own; use a new plain word")
            weights = fixed_weights(terms, model.observables)
        else:
            name = entry
            weights = None if name == BALANCED else fixed_weights(str(name), model.observables)
        if str(name) in sets:
            raise InputError(
                f"two sets are called '{name}'; give each table its own name = \"...\""
            )
        sets[str(name)] = weights
    return sets
