"""The best parameter set of each combination."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product

from calibrate.experiment.execution.calibration import SEARCH, tree_seed
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.manifest import file_name
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import ParameterSet, write_parameter_set
from calibrate.loss.scorer import OK
from calibrate.models.sets import portable


@dataclass(frozen=True)
class Fit:
    """The best evaluation of all replicates, and the set that it grew for each individual."""

    key: Key
    evaluation: Evaluation
    sets: dict[str, ParameterSet]


def best_fit(run: Run, rules: str, weights: str) -> Fit | None:
    study = run.study
    keys = [
        Key(SEARCH, rules, weights, number + 1)
        for number in range(study.settings.search.replicates)
    ]
    found = [(key, best) for key in keys if (best := run.store.best(key))]
    if not found:
        return None
    key, best = min(found, key=lambda pair: (pair[1].score.status != OK, pair[1].score.loss))
    sets = {
        individual: study.spaces[rules].set_for(best.values, individual, tree_seed(study, key))
        for individual in study.scorer.individuals
    }
    return Fit(key, best, sets)


def _file_names(study: Study) -> dict[tuple[str, str, str], str]:
    """Names that differ even where letter case does not count."""
    names, taken = {}, Counter[str]()
    for rules, weights, individual in product(
        study.spaces, study.weights, study.scorer.individuals
    ):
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
    names = []
    for individual, parameters in fit.sets.items():
        own = [
            age
            for number, age in ages.items()
            if individual in ("", study.targets[number].individual)
        ]
        names.append(_file_names(study)[rules, weights, individual])
        plugins = tuple(f"../{name}" for name in run.plugin_files())
        fitted = replace(parameters, years=max(own, default=None), source=source, plugins=plugins)
        write_parameter_set(portable(fitted), run.folder / names[-1])
    return names[0]
