"""Finding a best parameter set in a finished run, by its ranking."""

from pathlib import Path

from calibrate.atomic import newer_copy
from calibrate.errors import InputError, unknown_name
from calibrate.formats.parameter_sets import ParameterSet, read_parameter_set
from calibrate.formats.sheets import read_sheet
from calibrate.formats.text import file_in
from calibrate.outputs import MANIFEST, RANKING

_RANKING_COLUMNS = ("rules", "weights", "best_file")


def read_best_set(
    folder: Path, rules: str | None, weights: str | None
) -> tuple[ParameterSet, list[str], Path]:
    """The set, lines that say which was taken, and the folder that holds it."""
    newer = newer_copy(folder / RANKING)
    table = read_sheet(
        newer if newer.is_file() else folder / RANKING,
        lambda name: name in (*_RANKING_COLUMNS, "loss"),
    )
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

    if not (folder / MANIFEST).is_file():
        return False
    settings = manifest.read_document(folder)["settings"].get("parameters", {})
    return bool(settings.get("per_tree") or settings.get("trees"))
