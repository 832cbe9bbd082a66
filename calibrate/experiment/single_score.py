"""One parameter set against the targets of a file, without a search."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calibrate.errors import blaming, warn
from calibrate.experiment.execution.evaluation import Request, score_sets
from calibrate.experiment.planning import plan_from_settings, with_targets
from calibrate.experiment.settings import beside, check_settings, read_settings
from calibrate.experiment.space import Space, with_settings
from calibrate.experiment.stand_setup import in_stands
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.single import given_weights, weighted_terms
from calibrate.loss.weights import BALANCED
from calibrate.models.registry import load_plugin
from calibrate.models.sets import complete_set, load_set, with_values


def score_set(
    parameters: ParameterSet | str | Path,
    path: Path,
    age: float | str | None,
    rules: str | None,
    values: Mapping[str, float],
    weights: str | Mapping[str, float] | None,
) -> dict[str, Any]:
    if path.suffix.lower() == ".toml":
        settings = read_settings(path)
        for plugin in settings.plugins:
            load_plugin(beside(path.parent, plugin))
    else:
        settings = check_settings({"targets": {"file": path.name, "age": age}}, str(path))
    chosen = with_settings(load_set(parameters, rules=rules), settings.parameters)
    chosen = complete_set(with_values(chosen, values))
    if settings.parameters.per_tree or settings.parameters.trees:
        warn(f"{path}: the one set is scored against all trees, whatever is set for each of them")
    loss = settings.loss.model_dump()
    loss["weights"] = (
        loss["weights"][:1]
        if weights is None
        else [weights if isinstance(weights, str) else dict(weights)]
    )
    document: dict[str, Any] = {"model": chosen.model, "rules": chosen.rules, "loss": loss}
    document["targets"] = [entry.model_dump() for entry in settings.targets]
    document["search"] = settings.search.model_dump(include={"seeds"}, exclude_unset=True)
    if settings.stands:
        if settings.model == chosen.model:  # Its site is where each stand's trials begin.
            document["start"] = settings.start
        document["stands"] = settings.stands.model_dump()
        document["parameters"] = settings.parameters.model_dump(include={"bounds"})
    study = with_targets(plan_from_settings(check_settings(document, str(path)), path), path)
    term_weights = next(iter(study.weights.values())) or given_weights(BALANCED)
    with blaming(chosen.rules):
        own = in_stands(Space(chosen, (), {}), study.model, study.stands).own_bases
        sets = {name: own.get(name, chosen) for name in study.loss.individuals}
        found = score_sets(study, sets, Request(chosen.rules, (), term_weights, chosen.seed))
    if found.message:
        warn(found.message if study.stands else f"the tree is {found.status}, {found.message}")
    squares = dict(zip(study.loss.terms, found.terms, strict=True))
    return weighted_terms(squares, term_weights) | {"status": found.status}
