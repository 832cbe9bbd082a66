"""From an experiment file to a study, checking all that can be checked before the searches."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from calibrate.errors import InputError, unknown_name, warn
from calibrate.experiment import stand_setup
from calibrate.experiment.settings import Settings, StandSettings, beside, read_settings
from calibrate.experiment.space import Space, build_spaces, site_bounds
from calibrate.experiment.species_notes import OTHER_SPECIES, notes_on_species
from calibrate.experiment.structure_targets import with_structure
from calibrate.experiment.study import Study
from calibrate.experiment.target_files import Loaded, load_targets
from calibrate.experiment.target_notes import notes_on_targets
from calibrate.experiment.unfittable import without_unfittable
from calibrate.formats.text import file_hash
from calibrate.loss.targets import Target
from calibrate.loss.weights import BALANCED, ERRORS, PAPER_WEIGHTS, fixed_weights
from calibrate.models.protocol import Model
from calibrate.models.registry import find_model, load_plugin
from calibrate.models.sets import find_parameter, load_set
from calibrate.notes import Note
from calibrate.simulation.site import Site
from calibrate.tree.quantities import in_tables

# With so many, chance adds under a tenth to a loss near 1. With one it may add over a half.
_SEEDS_OF_A_CROWN = 8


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
    area = start.species_constants.get("specific_needle_area")
    if area and "specific_needle_area" not in settings.loss.model_fields_set:
        loss = settings.loss.model_copy(update={"specific_needle_area": area})
        settings = settings.model_copy(update={"loss": loss})
    with _inside(path, "parameters"):
        spaces = build_spaces(
            model,
            start,
            combinations,
            settings.parameters,
            settings.stands,
            settings.loss.has_structure,
        )
        for name in settings.parameters.per_tree:
            fitted = {free.parameter for space in spaces.values() for free in space.free}
            if find_parameter(model, name).name not in fitted:
                raise InputError(f"{name} is in per_tree but is not fitted; free it")
        site = None
        if settings.stands and settings.stands.site == "from-height":
            name = find_parameter(model, model.site_parameter).name
            low, high = site_bounds(model, settings.parameters)
            site = Site(name, low, high, model.site_tolerance, start.values[name])
    if settings.loss.has_structure and any(_has_chance(model, own) for own in spaces.values()):
        search = settings.search.with_defaults(seeds=_SEEDS_OF_A_CROWN)
        settings = settings.model_copy(update={"search": search})
    with _inside(path, "search.validation"):
        _check_validation(settings)
    with _inside(path, "stands"):
        stand_setup.density_curves(settings.stands or StandSettings())
    with _inside(path, "loss.weights"):
        weights = _weight_sets(settings, model)
    with _inside(path, "targets"):
        hashes = {
            entry.file: file_hash(beside(path.parent, entry.file)) for entry in settings.targets
        }
    hashes |= {plugin: file_hash(beside(path.parent, plugin)) for plugin in settings.plugins}
    return Study(
        name=path.name, settings=settings, spaces=spaces, weights=weights, hashes=hashes, site=site
    )


def _has_chance(model: Model, space: Space) -> bool:
    name = model.chance_parameter
    return bool(space.base.values.get(name)) or any(free.parameter == name for free in space.free)


def with_targets(plan: Study, path: Path) -> Study:
    """Read the targets, segmenting any scans, and check them against the rest of the plan."""
    settings, built_in = plan.settings, {each.name for each in in_tables() if not each.counted_by}
    loaded = load_targets(
        settings.targets,
        path.parent,
        observables={o.name: o.unit for o in plan.model.observables if o.name not in built_in},
        specific_needle_area=settings.loss.specific_needle_area,
        of_stands=settings.stands is not None or settings.loss.has_errors,
        ages=settings.stands.ages if settings.stands else "as-given",
    )
    targets, on_structure = with_structure(plan, loaded.targets, loaded.scan_quality)
    targets, notes = without_unfittable(plan, targets)
    notes = loaded.notes + on_structure + notes
    for file, named in loaded.species.items():
        notes += [n._replace(about=file) for n in notes_on_species(plan.model, plan.start, named)]
    for note in notes:
        if note.code == OTHER_SPECIES:
            warn(note)
    study = _of_trees(plan, path, targets, loaded, notes)
    if not (settings.loss.has_structure and loaded.scan_quality):
        return study
    from calibrate.experiment.scanner_bias import like_with_like  # Slow to load.

    targets, on_scans = like_with_like(study, targets, loaded.scan_quality)
    with warnings.catch_warnings(action="ignore"):  # They have been given.
        return _of_trees(plan, path, targets, loaded, notes + on_scans)


def _of_trees(
    plan: Study, path: Path, targets: Sequence[Target], loaded: Loaded, earlier: Sequence[Note]
) -> Study:
    settings, notes = plan.settings, list(earlier)
    study = replace(plan, targets=tuple(targets), scan_quality=loaded.scan_quality)
    if settings.stands:
        with _inside(path, "stands"):
            means, understood = stand_setup.as_stands(targets, settings.stands)
            study = replace(study, targets=tuple(means))
            stand_setup.check_stands(study.stands, settings.stands, loaded.unread)
            first = next(iter(study.spaces.values()))
            notes += understood
            notes += stand_setup.density_notes(first, study.model, study.stands, loaded.unread)
            if study.model.in_stand(study.start, stand_setup.ANY_DENSITY):
                notes += stand_setup.notes_on_history(means, settings.stands)
    elif any(entry.stand or entry.density_per_ha for entry in settings.targets):
        unused = "stand and density_per_ha have no effect on the trees without [stands]"
        notes.append(Note("stands-unused", unused))
        warn(f"{path}: {unused}")
    study = _with_default_validation(study)
    _check_weights(study, path)
    _check_individuals(study, path)
    with _inside(path, "stands"):
        spaces = spaces_for_targets(plan.spaces, study)
    return replace(study, spaces=spaces, notes=(*notes, *notes_on_targets(study)))


def _with_default_validation(study: Study) -> Study:
    """Folds cost an emulator little, so it holds stands out unless it is told otherwise.

    A crown's structure has far more measurements than a fit has parameters, in few stands. Leaving
    a third of those out blurs the fits by more than the rules differ.
    """
    settings, is_fitted = study.settings, any(space.free for space in study.spaces.values())
    is_wanted = settings.search.is_emulated and is_fitted and not settings.parameters.per_tree
    if not is_wanted or settings.loss.has_structure or len(study.stands) < settings.search.folds:
        return study
    search = settings.search.with_defaults(validation="stand")
    return replace(study, settings=settings.model_copy(update={"search": search}))


def spaces_for_targets(spaces: Mapping[str, Space], study: Study) -> dict[str, Space]:
    """Give each of the study's stands its density, and each tree its own parameters."""
    model, individuals = study.model, study.loss.individuals
    per_tree = [find_parameter(model, name).name for name in study.settings.parameters.per_tree]
    return {
        rules: stand_setup.in_stands(space, model, study.stands).per_tree(per_tree, individuals)
        for rules, space in spaces.items()
    }


def _check_weights(study: Study, path: Path) -> None:
    terms = study.loss.terms
    for name, weights in study.weights.items():
        if weights is not None and not any(weights[term] for term in terms):
            raise InputError(
                f"{path}: loss.weights: '{name}' gives no weight to what the targets supply "
                f'({", ".join(terms)}); use "{BALANCED}" or weights of your own'
            )


def _check_individuals(study: Study, path: Path) -> None:
    settings, individuals = study.settings.parameters, study.loss.individuals
    if len(study.folds) == 1:
        left_out = study.settings.search.validation
        raise InputError(f"{path}: search.validation: there is only one {left_out} to leave out")
    if (settings.per_tree or settings.trees) and "" in individuals:
        key = "per_tree" if settings.per_tree else "trees"
        raise InputError(
            f"{path}: parameters.{key} needs every target to name its tree; "
            'give tree = "..." or a column named tree'
        )
    for name in sorted(settings.trees.keys() - individuals):
        raise InputError(f"{path}: parameters.trees: {unknown_name('tree', name, individuals)}")
    for fold, held_out in study.folds.items() if settings.per_tree else ():
        seen = {each.individual for i, each in enumerate(study.targets) if i not in held_out}
        if len(seen) < len(individuals):
            raise InputError(
                f"{path}: search.validation: leaving out {fold} leaves a tree with nothing to fit "
                "its per_tree parameters to; drop one of the two settings"
            )


def _check_validation(settings: Settings) -> None:
    validation = settings.search.validation
    if validation == "stand" and not settings.stands:
        raise InputError('"stand" needs stands; add a line [stands] to the experiment')
    if validation == "tree" and (settings.stands or settings.loss.has_errors):
        raise InputError(
            'single trees cannot be left out of the means that are fitted; use "stand" or "age"'
        )


@contextmanager
def _inside(path: Path, place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {place}: {error}") from error.__cause__


def _weight_sets(settings: Settings, model: Model) -> dict[str, dict[str, float] | None]:
    sets: dict[str, dict[str, float] | None] = {}
    weights: dict[str, float] | None
    for entry in settings.loss.weights:
        if isinstance(entry, dict):
            terms = dict(entry)
            name = terms.pop("name", "own")
            is_taken = name in (*PAPER_WEIGHTS, BALANCED, ERRORS)
            if is_taken or not re.fullmatch(r"\w[\w -]*", str(name)):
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
