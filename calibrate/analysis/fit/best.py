"""The best parameter set of each combination."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product
from statistics import median

import pandas as pd

from calibrate.errors import InputError, unknown_name
from calibrate.experiment.execution.attempts import Attempt, best_of
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.manifest import file_name
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import ParameterSet, write_parameter_set
from calibrate.models.sets import portable


@dataclass(frozen=True)
class Fit:
    """The best evaluation of all replicates, and the set that it grew for each individual."""

    key: Key
    evaluation: Evaluation
    sets: dict[str, ParameterSet]


def best_fit(run: Run, rules: str, weights: str) -> Fit | None:
    study = run.study
    replicates = range(1, study.settings.search.replicates + 1)
    found = [best_of(run, Attempt(rules, weights, number)) for number in replicates]
    if not any(found):
        return None
    job, best = min(filter(None, found), key=lambda each: each.rank)
    sets = {
        individual: study.spaces[rules].set_for(best.values, individual, job.seed)
        for individual in study.scorer.individuals
    }
    if study.site and best.score.sites is not None:
        for (stand, own), site in zip(sets.items(), best.score.sites.tolist(), strict=True):
            sets[stand] = replace(own, values=own.values | {study.site.parameter: site})
    return Fit(job.key, best, sets)


def chosen_fit(run: Run, ranking: pd.DataFrame, rules: str | None, weights: str | None) -> Fit:
    """The fit that a user names, or else the first of the ranking."""
    study = run.study
    try:
        model = study.model
        rules = rules if rules is None else model.canonical_rules(rules)
    except InputError as error:
        raise InputError(f"{run.folder}: {error}") from None
    for kind, name, known in (("weights", weights, study.weights), ("rules", rules, study.spaces)):
        if name is not None and name not in known:
            raise InputError(f"{run.folder}: in this run, {unknown_name(kind, name, known)}")
    weights = weights or ranking["weights"].iloc[0]
    rules = rules or next(
        iter([*ranking.loc[ranking["weights"] == weights, "rules"], *study.spaces])
    )
    if (fit := best_fit(run, rules, weights) if weights in run.weights() else None) is None:
        raise InputError(
            f"{run.folder}: {rules} has no fit yet under the weights {weights}; finish the run"
        )
    return fit


def typical_set(study: Study, fit: Fit) -> ParameterSet:
    """The fitted values on the stands' median site, at their median density."""
    first = next(iter(fit.sets.values()))
    typical = study.spaces[fit.key.rules].set_for(fit.evaluation.values, "", first.seed)
    if study.site:
        site = median(own.values[study.site.parameter] for own in fit.sets.values())
        typical = replace(typical, values=typical.values | {study.site.parameter: site})
    if densities := [stand.density[-1][1] for stand in study.stands.values() if stand.density]:
        level = ((0.0, median(densities)), (1.0, median(densities)))
        return study.model.in_stand(typical, level) or typical
    return typical


def _file_names(study: Study) -> dict[tuple[str, str, str], str]:
    """Names that differ even where letter case does not count."""
    names, taken = {}, Counter[str]()
    individuals = [*[""] * bool(study.stands), *study.scorer.individuals]
    for rules, weights, individual in product(study.spaces, study.weights, individuals):
        parts = [rules, *[weights] * (len(study.weights) > 1), *[individual] * bool(individual)]
        stem = ".".join(map(file_name, parts))
        taken[stem.casefold()] += 1
        copy = taken[stem.casefold()]
        names[rules, weights, individual] = f"best/{stem}{f'~{copy}' * (copy > 1)}.toml"
    return names


def write_best_sets(run: Run, rules: str, weights: str) -> str:
    """Write a fit's sets, each grown to its oldest target by default; name the first file."""
    study, fit = run.study, best_fit(run, rules, weights)
    assert fit is not None
    ages = {number: target.age for number, target in enumerate(study.targets) if target.age}
    if len(ages) < len(study.targets):
        ages |= study.scorer.ages(study.model, fit.sets)
    simulated = ", to simulated targets" * any(target.simulated for target in study.targets)
    source = (
        f"fitted by {study.settings.search.method} in {study.name}{simulated}: weights {weights}, "
        f"replicate {fit.key.replicate}, evaluation {fit.evaluation.number}, "
        f"loss {fit.evaluation.score.loss!r}"
    )
    names, file_names = [], _file_names(study)
    sets = ({"": typical_set(study, fit)} if study.stands else {}) | fit.sets
    for individual, parameters in sets.items():
        own = [
            age
            for number, age in ages.items()
            if individual in ("", study.targets[number].individual)
        ]
        names.append(file_names[rules, weights, individual])
        plugins = tuple(f"../{name}" for name in run.plugin_files())
        where = f"; for stand {individual}" if individual else "; on the median site and density"
        origin = source + where * bool(study.stands)
        fitted = replace(parameters, years=max(own, default=None), source=origin, plugins=plugins)
        write_parameter_set(portable(fitted), run.folder / names[-1])
    return names[0]
