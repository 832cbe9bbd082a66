"""What a ranking supports, and what would settle the rest, in plain sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from calibrate.analysis.ranking.intervals import (
    CONFIDENCE,
    NEGLIGIBLE_GAP,
    WIDEST_ROUGHNESS,
    Evidence,
)
from calibrate.analysis.ranking.table import Ranking
from calibrate.analysis.ranking.units import FEWEST_UNITS
from calibrate.words import listed

# Combinations whose log losses surely lie this close are one and the same to the measurements.
UNIMPORTANT_GAP = 0.05
_MOST_NAMED = 4
_LIKELY = 0.85  # Beside a higher P(best), "no difference" would read as a contradiction.
_MANY_UNCONVERGED = 1 / 3


def verdict(ranking: Ranking, by_basket: Sequence[str] = (), *, finished: bool = True) -> str:
    if not finished:
        return f"Provisional, since the run is unfinished: {_finding(ranking)} Run it to its end."
    is_sound = not (_has_no_living(ranking) or _lacks_evaluations(ranking))
    by_basket = by_basket if is_sound and ranking.has_intervals else ()
    return " ".join([_finding(ranking), *by_basket, *_limits(ranking)])


def _has_no_living(ranking: Ranking) -> bool:
    return all(each.best.rank[0] for each in ranking.candidates)


def _lacks_evaluations(ranking: Ranking) -> bool:
    searches, converged = ranking.table[["replicates", "converged"]].sum()
    return searches - converged >= _MANY_UNCONVERGED * searches


def _poorly_emulated(ranking: Ranking) -> list[str]:
    return [each.name for each in ranking.candidates if each.is_poorly_emulated]


def _finding(ranking: Ranking) -> str:
    table = ranking.table
    first, count = table["rules"].iloc[0], len(table)
    tied = table.loc[table["among_best"], "rules"].tolist()
    if _has_no_living(ranking) and table["parameters"].any():
        return (
            "No search grew a tree that met every target, so this only shows which came near. "
            "Widen the bounds, or check the targets' ages and heights."
        )
    if count == 1 and not table["parameters"].any():
        return f"Nothing was searched, since no parameter is free: {first} was only scored."
    if count == 1:
        return f"Only {first} was fitted, so there is nothing to rank it against."
    if not ranking.has_intervals:
        return f"{first} has the lowest loss, but with one search for each that may be luck."
    if _poorly_emulated(ranking) and len(tied) == count:
        return f"{first} has the lowest loss, but no winner can be named."
    if len(tied) == 1:
        how = "predicts best" if ranking.is_validated else "fits best"
        if _lacks_evaluations(ranking):
            return f"{first} {how} so far, but longer searches may change that."
        return f"{first} {how}, ahead of every other ({CONFIDENCE:.0%} confidence)."
    if (chance := table["chance_best"].iloc[0]) >= _LIKELY and first in tied:
        rivals = listed(tied[1:], _MOST_NAMED)
        return f"{first} is ahead, with P(best) {chance:.0%}, but {rivals} cannot be ruled out."
    if len(tied) == count:
        return f"The data shows no difference between the {count} combinations."
    if len(tied) <= _MOST_NAMED:
        return f"{listed(tied)} cannot be told apart; the rest are beaten."
    return f"No single winner: {len(tied)} of the {count} cannot be told from the best."


def _limits(ranking: Ranking) -> Iterator[str]:
    table, evidence, units = ranking.table, ranking.evidence, ranking.units
    searches = int(table["replicates"].sum())
    late = searches - int(table["converged"].sum())
    is_open = table["among_best"].sum() > 1 and not _has_no_living(ranking)
    if _lacks_evaluations(ranking):
        yield f"{late} of {searches} searches had not converged, so raise evaluations first."
    elif poor := _poorly_emulated(ranking):
        yield (
            f"The emulator of {listed(poor, _MOST_NAMED)} is poor beside the sampling error, so a "
            'better fit may have been missed. In another folder, try method = "gauss-newton", or '
            "for a model of chance, more seeds."
        )
    else:
        if is_open and ranking.has_intervals:
            tied = np.flatnonzero(table["among_best"]).tolist()
            yield what_would_settle(evidence, tied, units.name, is_emulated="trees" in table)
        if late:
            yield f"{late} of {searches} searches had not converged."
    if len(table) == 1 and ranking.has_intervals and units.size < FEWEST_UNITS:
        yield f"With fewer than {FEWEST_UNITS} {units.name}, its interval covers the search alone."
    if len(table) == 1 or _has_no_living(ranking):
        return
    if not evidence.counts_search:
        yield "Raise replicates to 3 or more, so that the luck of the search is counted."
        if units.size < FEWEST_UNITS:
            yield f"It takes {FEWEST_UNITS} {units.name} or more to tell what others would show."
    elif not evidence.counts_sample:
        cause = (
            f"it takes {FEWEST_UNITS} {units.name} or more to tell"
            if units.size < FEWEST_UNITS
            else "run this experiment again to find"
        )
        yield (
            f"The figures cover the luck of the search alone; {cause} what other {units.name} "
            "would show."
        )


def what_would_settle(
    evidence: Evidence, tied: list[int], units: str, *, is_emulated: bool = False
) -> str:
    """Judged by the intervals of the gaps, since a small gap may be small by chance.

    An emulator's replicates share their waves, so only another seed gives it more to go on.
    """
    first, *rivals = tied
    gaps = {rival: evidence.gap_interval(first, rival) for rival in rivals}
    open_gaps = [rival for rival, ends in gaps.items() if max(map(abs, ends)) > UNIMPORTANT_GAP]
    if not open_gaps:
        return (
            f"Their losses lie within {UNIMPORTANT_GAP:.0%} of each other, so more searches or "
            f"{units} would hardly help: it would take other measurements to separate them."
        )
    rival = open_gaps[0]
    if gaps[rival][0] > NEGLIGIBLE_GAP and evidence.allowance[first] > evidence.allowance[rival]:
        return (
            "The first fits closest, but its extra parameters could explain that. "
            f"More {units}, or validation, would show whether they are worth having."
        )
    by_search, by_sample = (
        np.quantile(np.abs(errors[:, rival] - errors[:, first]), CONFIDENCE)
        for errors in (evidence.search_errors, evidence.sample_errors)
    )
    again = "run it with another seed and compare the two folders"
    if by_search > by_sample:
        step = again if is_emulated else "raise evaluations and replicates"
        return f"The luck of the search limits this most, so {step}."
    if (evidence.search_gaps[[first, rival]] > WIDEST_ROUGHNESS).any():
        return (
            f"The sample limits this most, so it would take more {units}. Searches of the same "
            f"rules also ended far apart, so {again if is_emulated else 'raise replicates'} too."
        )
    return f"The sample limits this most: it would take more {units}, not longer searches."
