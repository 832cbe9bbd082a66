"""Making a parameter set of whatever holds fitted values, a run folder included."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calibrate.errors import InputError, warn
from calibrate.experiment.run_folder.best_sets import RANKING, read_best_set
from calibrate.formats.parameter_sets import ParameterSet, write_parameter_set
from calibrate.formats.text import read_toml
from calibrate.models.exchange import set_from_folder, set_from_table
from calibrate.models.registry import DEFAULT_MODEL, find_model
from calibrate.models.sets import (
    by_name,
    complete_set,
    load_set,
    portable,
    with_values,
    without_absent_plugins,
)


def import_set(
    source: str | Path,
    model: str | None,
    rules: str | None,
    weights: str | None,
    years: int | None,
    values: Mapping[str, float],
    out: Path | None,
) -> tuple[ParameterSet, list[str]]:
    """The set, which is also saved as `out`, and lines on what was taken, ignored and defaulted."""
    path = Path(source)
    home = path.parent  # Where the paths of the set's plugins start.
    if out is not None:
        _refuse_overwriting(path, out)
    if (path / RANKING).is_file():
        found, notes, home = read_best_set(path, rules, weights)
    elif weights:
        raise InputError(f"{path}: is not a finished run, so it has no weight sets; leave them out")
    elif path.is_dir():
        found, notes = set_from_folder(path, model, rules)
    elif path.is_file() and path.suffix.lower() != ".toml":
        found, notes = set_from_table(path, find_model(model or DEFAULT_MODEL), rules)
    else:
        found, notes = load_set(source, model=model, rules=rules), [f"took {source}"]
    found = replace(found, years=found.years if years is None else years)
    # A set that needs plugins cannot be checked without running them, so it is only copied.
    with suppress(InputError):
        found = without_absent_plugins(found)
    if not found.plugins or values:
        if model and found.model != model:
            raise InputError(f"{path}: the set is for model '{found.model}', not '{model}'")
        found = with_values(found, values)
        try:
            complete = complete_set(found)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        notes += _changes(found, complete, values)
        found = portable(complete)
    if out is not None:
        plugins = (_seen_from(out.parent, home / name) for name in found.plugins)
        found = replace(found, plugins=tuple(plugins))
        write_parameter_set(found, out)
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
