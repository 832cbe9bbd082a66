"""Parameter sets from other programs' folders and tables, and folders for those programs."""

import tempfile
from dataclasses import replace
from pathlib import Path

from calibrate.atomic import PARTIAL_PREFIX
from calibrate.errors import InputError
from calibrate.formats.fitted_values import read_fitted_values
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.protocol import Model
from calibrate.models.registry import find_model, model_names
from calibrate.models.sets import by_name, with_values

# A table that holds this share of a combination's fitted parameters is taken for a fit of it.
_TELLING_SHARE = 0.8


def set_from_folder(
    folder: Path, model: str | None, rules: str | None
) -> tuple[ParameterSet, list[str]]:
    for name in [model] if model else model_names():
        if read := find_model(name).read_folder(folder, rules):
            return read
    raise InputError(
        f"{folder}: holds neither a model's parameter files nor a run's ranking.csv; "
        "name the folder that holds them, or finish the run"
    )


def set_from_table(path: Path, model: Model, rules: str | None) -> tuple[ParameterSet, list[str]]:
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


def export_set(chosen: ParameterSet, folder: Path) -> list[str]:
    """Write the whole folder or none of it, and return the model's notes on it."""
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
