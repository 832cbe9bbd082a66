"""Measuring a tree, and scoring a tree or a parameter set without a search."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.errors import InputError, blaming, unknown_name, warn
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.formats.trees import read_pair, read_tree
from calibrate.loss.comparison import Comparison, Observer
from calibrate.loss.density import Density
from calibrate.loss.targets import Target, tree_values
from calibrate.loss.weights import BALANCED, ERRORS, PAPER_TERMS, fixed_weights
from calibrate.models.protocol import Stage
from calibrate.tree import measurements
from calibrate.tree.table import Tree

ORDERS = ("given", "longest-path")
Weights = str | Mapping[str, float]


def measure(
    tree: Tree | str | Path, *, model: int | None = None, units: str | None = None
) -> dict[str, Any]:
    """Measure a tree's height, DBH, crown, needles, volume and length by order.

    Parameters
    ----------
    tree : a Tree, or a file in any tree format
    model : which of several models or trees in the file, from 1
    units : the file's unit of length, such as "cm", where it is not the metre

    Returns
    -------
    The measurements by name; None where one is unknown.

    Examples
    --------
    >>> import calibrate
    >>> pole = calibrate.Tree.from_columns(
    ...     parent=[-1], order=1, start=[0, 0, 0], axis=[0, 0, 1], length_m=3, radius_m=0.05
    ... )
    >>> calibrate.measure(pole)["dbh_cm"]
    10.0
    """
    return measurements.measure(_as_tree(tree, model, units))


def tree_loss(
    tree: Tree | str | Path,
    target: Tree | str | Path,
    *,
    weights: Weights = "standard",
    density: str = "rings",
    density_sigma_m: float = 0.3,
    orders: str = "given",
    model: int | tuple[int | None, int | None] | None = None,
    units: str | tuple[str | None, str | None] | None = None,
) -> dict[str, float | None]:
    """The weighted terms of Eq. 12 between two trees, and their `total`.

    Parameters
    ----------
    tree, target : each a Tree, or a file in any tree format
    weights : "standard", "size", "crown", or a weight for each term
    density, density_sigma_m : "rings" smoothed by so much, or "voxel" for the literal form
    orders : "longest-path" renumbers both trees' branches as a scan sees them
    model, units : as for `read_tree`; one value for both files, or a pair

    Returns
    -------
    The terms by name. One is None, and left out of the total, if it needs unknown needles.

    Examples
    --------
    >>> import calibrate
    >>> pole = calibrate.Tree.from_columns(
    ...     parent=[-1], order=1, start=[0, 0, 0], axis=[0, 0, 1], length_m=3, radius_m=0.05
    ... )
    >>> calibrate.tree_loss(pole, pole)["total"]
    0.0
    """
    term_weights = _fixed(weights)
    if density not in ("rings", "voxel") or not 0 <= density_sigma_m <= 10:
        raise InputError("density is rings or voxel, and its sigma is from 0 to 10 m")
    if orders not in ORDERS:
        raise InputError(unknown_name("orders", orders, ORDERS))
    scored, reference = read_pair((tree, target), model, units)
    if np.isnan(scored.needle_area_m2).all():
        reference = replace(reference, needle_area_m2=np.full(len(reference), np.nan))
    goal = Target(
        label="target",
        age=1,
        values=tree_values(reference),
        tree=reference,
        by_longest_path=orders != "given",
    )
    form = Density("voxel" if density == "voxel" else "rings", density_sigma_m)
    comparison = Comparison({0: goal}, form, {})
    residuals = comparison.residuals(Observer(Stage(age=1, tree=lambda: scored)))
    squares = dict.fromkeys(comparison.term, 0.0)
    for term, residual in zip(comparison.term, residuals.tolist(), strict=True):
        squares[term] += residual**2
    return _weighted(squares, term_weights)


def score(
    parameters: ParameterSet | str | Path,
    target: str | Path,
    *,
    age: float | str | None = None,
    rules: str | None = None,
    values: Mapping[str, float] | None = None,
    weights: Weights | None = None,
) -> dict[str, Any]:
    """Grow a parameter set and score it: the weighted terms, their `total` and the `status`.

    `target` is a table, a tree or a scan, with its `age` if it needs one, or an experiment file,
    whose targets, loss and fixed parameters are then used. `weights` defaults to its first.
    """
    from calibrate.experiment.settings import beside, check_settings, read_settings
    from calibrate.experiment.space import with_settings
    from calibrate.experiment.stand_setup import sets_of_stands
    from calibrate.experiment.study import plan_from_settings, with_targets
    from calibrate.models.registry import load_plugin
    from calibrate.models.sets import complete_set, load_set, with_values

    path = Path(target)
    if path.suffix.lower() == ".toml":
        settings = read_settings(path)
        for plugin in settings.plugins:
            load_plugin(beside(path.parent, plugin))
    else:
        settings = check_settings({"targets": {"file": path.name, "age": age}}, str(path))
    chosen = with_settings(load_set(parameters, rules=rules), settings.parameters)
    chosen = complete_set(with_values(chosen, values or {}))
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
    if settings.stands:
        document["stands"] = settings.stands.model_dump()
        document["parameters"] = settings.parameters.model_dump(include={"bounds"})
    study = with_targets(plan_from_settings(check_settings(document, str(path)), path), path)
    term_weights = next(iter(study.weights.values())) or _fixed(BALANCED)
    with blaming(chosen.rules):
        sets = sets_of_stands(chosen, study.model, study.stands) or {"": chosen}
        found = study.scorer.score(study.model, sets, term_weights, seeds=settings.search.seeds)
    if found.message:
        warn(found.message if study.stands else f"the tree is {found.status}, {found.message}")
    squares = dict(zip(study.scorer.terms, found.terms, strict=True))
    return _weighted(squares, term_weights) | {"status": found.status}


def _as_tree(tree: Tree | str | Path, model: int | None, units: str | None) -> Tree:
    if isinstance(tree, Tree) and (model or units):
        raise InputError("model and units are for a file; a Tree is one tree, in metres")
    return tree if isinstance(tree, Tree) else read_tree(Path(tree), model=model, units=units)


def _fixed(weights: Weights) -> dict[str, float]:
    if weights == BALANCED:
        raise InputError(
            f"'{BALANCED}' weights come from a run's pilot sample; give --weights standard, "
            "or the numbers that the run printed, as --weights LH=0.1,LA=0.002"
        )
    if weights == ERRORS:
        raise InputError(f"'{ERRORS}' weights need a sample of trees; give --weights standard")
    return fixed_weights(weights)


def _weighted(squares: Mapping[str, float], weights: Mapping[str, float]) -> dict[str, Any]:
    shown = [*PAPER_TERMS, *(term for term in squares if weights[term])]
    terms = {term: weights[term] * squares[term] if term in squares else None for term in shown}
    return terms | {"total": sum(value or 0.0 for value in terms.values())}
