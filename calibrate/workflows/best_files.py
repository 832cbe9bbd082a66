"""The files in `best/`: the best parameter sets of each combination."""

from collections import Counter
from dataclasses import replace
from itertools import product

from calibrate.analysis.fit.best import Fit, typical_set
from calibrate.experiment.run_folder.manifest import file_name, plugin_files
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import write_parameter_set
from calibrate.models.sets import portable
from calibrate.workflows.regrowing import ages_met


def _file_names(study: Study) -> dict[tuple[str, str, str], str]:
    """Names that differ even where letter case does not count. Unchanged ones come first."""
    names, taken = {}, Counter[str]()
    individuals = [*[""] * bool(study.stands), *study.loss.individuals]
    fits = product(study.spaces, study.weights, individuals)
    for rules, weights, individual in sorted(fits, key=_is_changed):
        parts = [rules, *[weights] * (len(study.weights) > 1), *[individual] * bool(individual)]
        stem = ".".join(map(file_name, parts))
        taken[stem.casefold()] += 1
        copy = taken[stem.casefold()]
        names[rules, weights, individual] = f"best/{stem}{f'~{copy}' * (copy > 1)}.toml"
    return names


def _is_changed(parts: tuple[str, ...]) -> bool:
    return any(part and file_name(part) != part for part in parts)


def write_best_sets(run: Run, fit: Fit) -> str:
    """Write a fit's sets, each grown to its oldest target by default; name the first file."""
    study, rules, weights = run.study, fit.key.rules, fit.key.weights
    ages = ages_met(study, fit.sets)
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
        plugins = tuple(f"../{name}" for name in plugin_files(study.settings.plugins))
        where = f"; for stand {individual}" if individual else "; on the median site and density"
        origin = source + where * bool(study.stands)
        fitted = replace(parameters, years=max(own, default=None), source=origin, plugins=plugins)
        write_parameter_set(portable(fitted), run.folder / names[-1])
    return names[0]
