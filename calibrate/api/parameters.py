"""Parameter sets from and for other programs."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from calibrate.atomic import PARTIAL_PREFIX
from calibrate.errors import InputError, unknown_name, warn
from calibrate.formats.fitted_values import read_fitted_values
from calibrate.formats.parameter_sets import ParameterSet, read_parameter_set, write_parameter_set
from calibrate.formats.sheets import read_sheet
from calibrate.formats.text import file_in, read_toml
from calibrate.models.protocol import Model
from calibrate.models.registry import DEFAULT_MODEL, find_model, model_names
from calibrate.models.sets import by_name, complete_set, load_set, with_values

_RANKING = "ranking.csv"
_RANKING_COLUMNS = ("rules", "weights", "best_file")
# A table that holds this share of a combination's fitted parameters is taken for a fit of it.
_TELLING_SHARE = 0.8


def import_parameters(
    source: str | Path,
    *,
    model: str | None = None,
    rules: str | None = None,
    weights: str | None = None,
    years: int | None = None,
    values: Mapping[str, float] | None = None,
    out: str | Path | None = None,
) -> tuple[ParameterSet, list[str]]:
    """Return a complete set, and lines that say what was taken, ignored and defaulted.

    Parameters
    ----------
    source : a LIGNUM parameter folder, a run folder, a table or JSON of fitted values, a TOML
        set or a built-in name
    model : whose parameters a table holds
    rules : the rule combination; of a run, the one to take instead of the best
    weights : of a run with several weight sets, the one to take instead of the first
    years : the age to grow to by default
    values : run options and other values, by name or by the paper's symbol
    out : a TOML file to write the set to
    """
    path = Path(source)
    home = path.parent  # Where the paths of the set's plugins start.
    if out is not None:
        _refuse_overwriting(path, Path(out))
    if (path / _RANKING).is_file():
        found, notes, home = _from_run(path, rules, weights)
    elif weights:
        raise InputError(f"{path}: is not a finished run, so it has no weight sets; leave them out")
    elif path.is_dir():
        found, notes = _from_folder(path, model, rules)
    elif path.is_file() and path.suffix.lower() != ".toml":
        found, notes = _from_table(path, find_model(model or DEFAULT_MODEL), rules)
    else:
        found, notes = load_set(source, model=model, rules=rules), [f"took {source}"]
    found = replace(found, years=found.years if years is None else years)
    # A set that needs plug-ins cannot be checked without running them, so it is only copied.
    if not found.plugins or values:
        if model and found.model != model:
            raise InputError(f"{path}: the set is for model '{found.model}', not '{model}'")
        found = with_values(found, values or {})
        try:
            complete = complete_set(found)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        notes += _changes(found, complete, values or {})
        found = complete
    if out is not None:
        plugins = (_seen_from(Path(out).parent, home / name) for name in found.plugins)
        found = replace(found, plugins=tuple(plugins))
        write_parameter_set(found, Path(out))
    return found, notes


def _seen_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, another drive.
        return file.resolve().as_posix()


def _refuse_overwriting(source: Path, out: Path) -> None:
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a parameter set is a TOML file; end the name in .toml")
    if out.exists() and out.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{out}: belongs to {source}, and would be lost; choose another name")
    try:
        is_experiment = "targets" in read_toml(out)
    except InputError:
        return
    if is_experiment:
        raise InputError(f"{out}: is an experiment, and would be lost; choose another name")


def _changes(found: ParameterSet, complete: ParameterSet, values: Mapping[str, float]) -> list[str]:
    model = find_model(found.model)
    in_use = {name: x for name, x in complete.values.items() if model.uses(complete.rules, name)}
    given = by_name(model, values)
    for name in sorted(given.keys() - in_use.keys()):
        warn(f"{name} has no effect under the rules '{complete.rules}'")
    shaped = {each.name for each in model.parameters if each.curve in found.curves}
    defaulted = {n: x for n, x in in_use.items() if n not in found.values and n not in shaped}
    return [
        f"{verb} {', '.join(f'{name}={value:g}' for name, value in group.items())}"
        for verb, group in (("set", given), ("defaulted", defaulted))
        if group
    ]


def _from_folder(
    folder: Path, model: str | None, rules: str | None
) -> tuple[ParameterSet, list[str]]:
    for name in [model] if model else model_names():
        if read := find_model(name).read_folder(folder, rules):
            return read
    raise InputError(
        f"{folder}: holds neither a model's parameter files nor a run's {_RANKING}; "
        "name the folder that holds them, or finish the run"
    )


def _from_run(
    folder: Path, rules: str | None, weights: str | None
) -> tuple[ParameterSet, list[str], Path]:
    table = read_sheet(folder / _RANKING, lambda name: name in (*_RANKING_COLUMNS, "loss"))
    if missing := [name for name in _RANKING_COLUMNS if name not in table.header]:
        raise InputError(f"{table.source}: has no column {missing[0]}; run the experiment again")
    rows = [dict(zip(table.header, row, strict=True)) for row in table.rows]
    weight_sets = list(dict.fromkeys(row["weights"] for row in rows))
    if weights and weights not in weight_sets:
        raise InputError(f"{folder}: {unknown_name('weight set', weights, weight_sets)}")
    rows = [row for row in rows if row["weights"] == (weights or weight_sets[0])]

    def parts(text: str) -> set[str]:
        return set(text.lower().replace(" ", "").split("+"))

    matching = [row for row in rows if not rules or parts(row["rules"]) == parts(rules)]
    if not matching:
        known = [row["rules"] for row in rows]
        raise InputError(f"{folder}: in this run, {unknown_name('rules', str(rules), known)}")
    row = matching[0]
    path = file_in(folder, row["best_file"])
    if path is None:
        raise InputError(f"{folder}: has no {row['best_file']}; run the experiment again")
    notes = [
        f"took {row['best_file']}: {row['rules']}, ranked {rows.index(row) + 1} of {len(rows)} "
        f"under the weights '{row['weights']}'"
    ]
    if others := [name for name in weight_sets if name != row["weights"]]:
        notes.append(f"ignored the rankings under {', '.join(others)}")
    if _fits_each_tree(folder):
        notes.append(f"ignored all but the first tree; each has a set of its own in {path.parent}")
    return read_parameter_set(path), notes, path.parent


def _fits_each_tree(folder: Path) -> bool:
    from calibrate.experiment.run_folder import manifest

    if not (folder / manifest.MANIFEST).is_file():
        return False
    settings = manifest.read_document(folder)["settings"].get("parameters", {})
    return bool(settings.get("per_tree") or settings.get("trees"))


def _from_table(path: Path, model: Model, rules: str | None) -> tuple[ParameterSet, list[str]]:
    names = [key for each in model.parameters for key in (each.symbol, each.name) if key]
    given, notes = read_fitted_values(path, names)
    try:
        values = by_name(model, given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    default = next(iter(model.built_in_sets().values()))
    chosen = model.canonical_rules(rules or _likely_rules(model, set(values), default.rules))
    notes.insert(0, f"took {', '.join(given)}")
    if not rules:
        notes.append(f"defaulted the rules, which the file does not hold, to {chosen}")
    if idle := [
        key for key, name in zip(given, values, strict=True) if not model.uses(chosen, name)
    ]:
        notes.append(f"kept {', '.join(idle)}, though the rules {chosen} do not use them")
    source = f"fitted values from {path.name}"
    return with_values(replace(default, rules=chosen, source=source), values), notes


def _likely_rules(model: Model, given: set[str], default: str) -> str:
    """The smallest combination that fits all of these parameters, if it fits few others."""
    fitted = {rules: set(model.fitted(rules)) for rules in model.combinations()}
    given = given & set().union(*fitted.values())
    likely = [
        rules
        for rules, names in fitted.items()
        if given <= names and len(given) >= _TELLING_SHARE * len(names)
    ]
    return min(likely, key=lambda rules: len(fitted[rules]), default=default or next(iter(fitted)))


def export_parameters(
    parameters: ParameterSet | str | Path, out: str | Path, *, rules: str | None = None
) -> list[str]:
    """Write a set as a new folder for the C++ LIGNUM; return lines on what no file can hold.

    Parameters
    ----------
    parameters : a set, a TOML file or a built-in name
    out : a folder that is new or empty
    rules : replace those of the set
    """
    chosen, folder = load_set(parameters, rules=rules), Path(out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another name")
    folder.resolve().parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=folder.resolve().parent) as scratch:
        partial = Path(scratch) / "folder"
        partial.mkdir()
        notes = find_model(chosen.model).write_folder(chosen, partial)
        if folder.exists():  # It may be someone's working directory, so it stays.
            for file in partial.iterdir():
                file.replace(folder / file.name)
        else:
            partial.replace(folder)
    return notes


def list_parameters() -> pd.DataFrame:
    """The built-in sets: their name, model, rules and source."""
    rows = [
        (name, model, found.rules, found.source)
        for model in model_names()
        for name, found in find_model(model).built_in_sets().items()
    ]
    return pd.DataFrame(rows, columns=["name", "model", "rules", "source"])
