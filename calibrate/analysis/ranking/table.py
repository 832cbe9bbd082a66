"""The ranking of one weight set, and what it supports."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibrate.analysis.ranking.intervals import CONFIDENCE, NEGLIGIBLE_GAP, Levels, estimate_levels
from calibrate.loss.scorer import OK

_MOST_NAMED = 4
_MANY_LATE = 1 / 3
_MOST_REPLICATES_ADVISED = 100


def rank(replicates: pd.DataFrame, terms: Sequence[str]) -> tuple[pd.DataFrame, Levels | None]:
    """One row for each combination, best first, and the levels in the same order.

    `loss` is the geometric mean over replicates. It is divided among the terms in their mean
    shares, so that they add up to it.
    """
    rows = []
    replicates = _behind_the_living(replicates, terms)
    for rules, own in replicates.groupby("rules", sort=False):
        losses = own["loss"].to_numpy()
        level = float(np.exp(np.log(losses).mean())) if losses.all() else 0.0
        shares = own[list(terms)].div(np.where(losses > 0, losses, 1.0), axis=0).mean()
        row = {"rules": rules, "weights": own["weights"].iloc[0], "loss": level}
        row |= (level * shares).to_dict()
        row |= {f"{name}_sd": own[name].std() for name in ("loss", *terms)}
        row["best_loss"] = min(zip(own["best_status"] != OK, own["best_loss"], strict=True))[1]
        if "held_out_loss" in own:
            row["held_out_loss"] = np.exp(np.log(own["held_out_loss"].clip(1e-300)).mean())
        row |= {"replicates": len(own), "converged": int(own["converged"].sum())}
        rows.append(row | own[["evaluations", "not_grown", "failed"]].sum().to_dict())
    ranking = pd.DataFrame(rows).sort_values("loss", kind="stable", ignore_index=True)

    unjittered = replicates["best_loss"].where(replicates["best_status"] == OK, replicates["loss"])
    levels, as_found = (
        estimate_levels([losses[replicates["rules"] == name].tolist() for name in ranking["rules"]])
        for losses in (replicates["loss"], unjittered)
    )
    low, high = levels.interval() if levels else (np.nan, np.nan)
    uncertainty = {
        "loss_low": low,
        "loss_high": high,
        "chance_best": levels.chance_best() if levels else np.nan,
        # Jitter costs a rough model most, even a true one, so rescoring alone rules out none.
        "among_best": levels.among_best() | as_found.among_best() if levels and as_found else True,
    }
    for column, (name, values) in enumerate(uncertainty.items(), 3 + len(terms)):
        ranking.insert(column, name, values)
    return ranking, levels


def _behind_the_living(replicates: pd.DataFrame, terms: Sequence[str]) -> pd.DataFrame:
    """A search that grew no living tree counts at least twice the worst loss of one that did.

    A dead tree's loss is bounded and a living one's is not, so dying could otherwise win.
    """
    lived = replicates["best_status"] == OK
    if lived.all() or not lived.any():
        return replicates
    factor = (
        (2 * replicates["loss"][lived].max() / replicates["loss"]).clip(1, 1e100).mask(lived, 1)
    )
    return replicates.assign(**{name: replicates[name] * factor for name in ("loss", *terms)})


def verdict(
    ranking: pd.DataFrame, levels: Levels | None, replicates: pd.DataFrame, *, finished: bool = True
) -> str:
    """One plain sentence on what the data supports, and one on what would settle it."""
    finding, advice = _finding(ranking, levels, replicates)
    late = int((~replicates["converged"]).sum())
    improving = f"{late} of {len(replicates)} searches were still improving"
    if not finished:
        return f"Provisional, since the run is unfinished: {finding} Run it to its end."
    if late >= _MANY_LATE * len(replicates) and levels:
        return f"{finding} {improving}, so raise evaluations first."
    return " ".join(filter(None, [finding, advice, f"{improving}." * bool(late)]))


def _finding(
    ranking: pd.DataFrame, levels: Levels | None, replicates: pd.DataFrame
) -> tuple[str, str]:
    first, count = ranking["rules"].iloc[0], len(ranking)
    tied = ranking.loc[ranking["among_best"], "rules"].tolist()
    if (replicates["best_status"] != OK).all():
        return (
            "No search grew a tree that met every target, so this only shows which came near.",
            "Widen the bounds, or check the targets' ages and heights.",
        )
    if count == 1:
        return f"Only {first} was fitted, so there is nothing to rank it against.", ""
    if levels is None:
        return (
            f"{first} has the lowest loss, but with one search for each that may be luck.",
            "Raise replicates to 3 or more to find out.",
        )
    if len(tied) == 1:
        return f"{first} fits best, ahead of every other ({CONFIDENCE:.0%} confidence).", ""
    if levels.among_best().sum() == 1:
        rivals = " and ".join(tied[1:]) if len(tied) <= 3 else f"{len(tied) - 1} others"
        return (
            f"{first} fits best under jitter, but without it cannot be told from {rivals}.",
            "Raise evaluations and replicates to see whether those fits were luck.",
        )
    if len(tied) == count:
        finding = f"The data shows no difference between the {count} combinations."
    elif len(tied) <= _MOST_NAMED:
        finding = (
            f"{', '.join(tied[:-1])} and {tied[-1]} cannot be told apart; the rest are beaten."
        )
    else:
        finding = f"No single winner: {len(tied)} of the {count} cannot be told from the best."
    return finding, _what_would_settle(ranking, levels)


def _what_would_settle(ranking: pd.DataFrame, levels: Levels) -> str:
    gap, have = levels.mean[1] - levels.mean[0], int(ranking["replicates"].iloc[:2].min())
    # Four standard errors: the margin of the set, and enough again to clear it four times in five.
    variance = have * (levels.error[:2] ** 2).sum()
    if gap > NEGLIGIBLE_GAP and 16 * variance < _MOST_REPLICATES_ADVISED * gap**2:
        needed = max(math.ceil(16 * variance / gap**2), have + 2)
        return f"About {needed} replicates would separate the first two, if their gap is real."
    return "The first two are so close that it would take other measurements to separate them."
