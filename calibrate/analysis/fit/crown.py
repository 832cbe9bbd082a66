"""The crown from the top down, measured against simulated, and where they differ most."""

import numpy as np
import pandas as pd

from calibrate.tree.profiles import DEPTH_UNIT
from calibrate.tree.quantities import STRUCTURE_NAMES, quantity_of

_NEIGHBOURS = 3  # A misfit is named for at most so many positions in a row.
_CLEAR_ERRORS = 2.0


def of_structure(means: pd.DataFrame) -> pd.Series:
    return means["measurement"].isin(STRUCTURE_NAMES) & (means["position"] != "")


def profile_table(means: pd.DataFrame, columns: tuple[str, ...] = ("fitted",)) -> pd.DataFrame:
    """From a `mean_table`: each measurement and position, as a mean over its stands."""
    rows = means[of_structure(means)].dropna(subset=columns[0])
    rows = rows.assign(variance=rows["usual_error"] ** 2 - rows["scan_error"] ** 2, stands=1)
    groups = rows.groupby(["measurement", "position"], sort=False)
    table = groups[["measured", *columns]].mean().assign(stands=groups["stands"].sum())
    of_sample = np.sqrt(groups["variance"].sum()) / table["stands"]
    table.insert(1, "sampling_error", np.hypot(of_sample, groups["scan_error"].mean()))
    table = table.reset_index()
    order = np.lexsort((along(table), table["measurement"].map(STRUCTURE_NAMES.index)))
    return table.iloc[order].reset_index(drop=True)


def along(table: pd.DataFrame) -> pd.Series:
    """Each position as a number."""
    return table["position"].map(lambda position: float(position.removesuffix(DEPTH_UNIT)))


def worst_misfit(means: pd.DataFrame) -> str:
    """A sentence on the stretch of the crown that is missed most surely, if any is."""
    table, worst, sentence = profile_table(means), _CLEAR_ERRORS, ""
    for (name, _), own in table.groupby(["measurement", table["position"].map(str.isdecimal)]):
        for first in range(len(own)):
            for part in (own.iloc[first : first + count + 1] for count in range(_NEIGHBOURS)):
                misses = (part["fitted"] - part["measured"]) / part["sampling_error"]
                # Neighbours miss together, so a longer stretch gains only a little.
                clearness = abs(misses.mean()) * len(part) ** 0.25
                if clearness > worst and abs(misses.mean()) > _CLEAR_ERRORS:
                    worst, sentence = clearness, _in_words(name, part)
    return sentence


def _in_words(name: str, part: pd.DataFrame) -> str:
    quantity, (first, last) = quantity_of(name), part["position"].iloc[[0, -1]]
    place = first if first == last else f"{first} to {last}"
    if first.endswith(DEPTH_UNIT):
        place = f"at {place} from the top"
    else:
        place = f"in {quantity.counted_by}{'s' * (first != last)} {place}"
        place += " from the top" * (quantity.counted_by != "order")
    fitted, measured = (
        f"{part[c].mean():.3g} {quantity.unit}".strip() for c in ("fitted", "measured")
    )
    return (
        f"In the crown, its worst misfit is the {quantity.words} {place}: {fitted} in the model, "
        f"and {measured} as measured."
    )
