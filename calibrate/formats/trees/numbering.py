"""Turning the numbers by which a file names parents into rows."""

from collections.abc import Callable, Iterator

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.errors import InputError, warn
from calibrate.formats.trees.topology import distance_to_axis

# With more cylinders than this far from their parents, the numbers do not mean these rows.
_ASTRAY_SHARE = 0.3


def _rows_of(ids: Floats, parents: Floats) -> Integers:
    by_id = np.argsort(ids, kind="stable")
    rows = by_id[np.searchsorted(ids[by_id], parents).clip(max=len(ids) - 1)]
    return np.where(ids[rows] == parents, rows, -1)


def parent_rows(ids: Floats, parents: Floats, place: Callable[[int], str]) -> Integers:
    """Each parent's row; -1 for a root, and where the parent has been filtered out.

    A number that falls in a gap among the ids was filtered out. One beyond them is a fault.
    """

    def refuse(bad: Integers, cause: Callable[[int], str]) -> None:
        if len(bad):
            raise InputError(f"{place(int(bad[0]))}: {cause(int(bad[0]))}")

    refuse(np.flatnonzero(np.isnan(ids)), lambda row: "the id is missing; fill it in")
    repeated = np.setdiff1d(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    refuse(repeated, lambda row: f"id {ids[row]:.15g} is used twice; keep one tree in a file")
    rows = _rows_of(ids, parents)
    with np.errstate(invalid="ignore"):
        impossible = (parents > ids.max()) | (parents < -1) | (parents % 1 > 0)
    refuse(
        np.flatnonzero((rows < 0) & impossible),
        lambda row: (
            f"parent {parents[row]:.15g} does not exist, as the cylinders are numbered "
            f"{ids.min():.15g} to {ids.max():.15g}; mend it, or copy the file again if it was "
            "cut off"
        ),
    )
    own = np.flatnonzero(rows == np.arange(len(rows)))
    if len(own) == 1 and (rows >= 0).all():  # Some programs make the root its own parent.
        rows[own] = -1
    return rows


def _are_ids(numbers: Floats) -> bool:
    return bool((numbers > 0).all()) and len(np.unique(numbers)) == len(numbers)


def _numberings(columns: dict[str, Floats]) -> Iterator[Floats]:
    """The ways in which a table without ids may number its cylinders, likeliest first."""
    parents = columns["parent"]
    bases = (0,) if (parents < 0).any() else (0, 1) if np.isnan(parents).any() else (1, 0)
    for base in bases:
        yield np.arange(len(parents)) + float(base)
    if (numbers := columns.get("row")) is not None and len(np.unique(numbers)) == len(numbers):
        for shift in (0, -1, 1):
            yield numbers + shift
    if (numbers := columns.get("extension")) is not None and _are_ids(numbers):
        yield numbers  # TreeQSM's own has a 0 at every tip.
    if "extension" in columns and "position" in columns:
        # TreeQSM numbers a branch's cylinders in a run, so neighbours give away a row's number.
        ids = np.where(columns["position"] > 1, parents + 1, np.nan)
        ids = np.where(columns["extension"] > 0, columns["extension"] - 1, ids)
        unknown = np.isnan(ids)
        ids[unknown] = np.nanmax(parents, initial=0) + 2.5 + np.arange(unknown.sum())
        if len(np.unique(ids)) == len(ids):
            yield ids


def implied_ids(columns: dict[str, Floats], start: Floats, end: Floats, source: str) -> Floats:
    """Number the rows as they stand, or else so that cylinders lie nearest to their parents."""
    length = np.linalg.norm(end - start, axis=1)
    known = length[np.isfinite(length)]
    reach = float(np.median(known)) if len(known) else 0.0

    def gaps(ids: Floats) -> Floats:
        rows = _rows_of(ids, columns["parent"])
        gap = distance_to_axis(start, start[rows], end[rows]) - columns["radius"][rows]
        linked = (rows >= 0) & (rows != np.arange(len(rows))) & np.isfinite(gap)
        return np.where(linked, gap.clip(0), np.nan)

    ids = next(_numberings(columns))
    rows = _rows_of(ids, columns["parent"])[1:]
    # Sorting or removing rows would have spoilt this order.
    in_order = ((rows >= 0) & (rows <= np.arange(len(rows)))).all()
    if not in_order:
        ids = min(_numberings(columns), key=lambda ids: np.fmin(gaps(ids), reach).sum())
    if not in_order and len(ids) > 20 and (gaps(ids) > 5 * reach).mean() > _ASTRAY_SHARE:
        raise InputError(
            f"{source}: parents are row numbers, but many cylinders lie far from those rows; "
            "if rows were sorted or removed, save the table with its ids or row numbers"
        )
    if "extension" in columns and (columns["extension"] > ids.max() + 1 - ids.min()).any():
        warn(f"{source}: a branch continues past the last cylinder; is the file cut off?")
    return ids
