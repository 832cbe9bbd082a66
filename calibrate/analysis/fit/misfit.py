"""Whether the best fit fits at all, and what to free if it does not."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from calibrate.analysis.fit.agreement import root_mean_square
from calibrate.analysis.fit.crown import of_structure, worst_misfit
from calibrate.errors import InputError
from calibrate.experiment.space import Space
from calibrate.experiment.study import Study
from calibrate.loss.targets import FROM_WHORLS
from calibrate.models.protocol import DENSITY_PARAMETER
from calibrate.tree.quantities import HEIGHT, plain_name
from calibrate.words import listed

# A fit is far off if it misses by this many standard errors, as a root mean square. Where those
# are unknown, it is if it misses by this many times the usual spread between single trees.
FAR_IN_ERRORS, FAR_IN_SPREADS = 2.0, 1.5
# It is off to one side if its mean miss is above this share, and too regular to be chance.
NOTABLE_BIAS_SHARE = 0.05
_RISK_OF_ALL, _RISK_OF_EACH = 0.05, 0.01
_LEAST_BIAS_IN_ERRORS = 0.5
AT_BOUND_SHARE = 0.01  # of a parameter's range
_MOST_SUGGESTED = 4
# One stand is named if it makes this share of the squared misses. Of two, one always would.
_MOST_SHARE, _FEWEST_STANDS = 0.5, 3
_ON_AGES = "An age that is read from whorls may be a year off, which alone can cause a mild misfit."


class Judgement(NamedTuple):
    sentence: str
    fits: bool


def judge(
    study: Study, rules: str, values: Sequence[float], means: pd.DataFrame, is_settled: bool
) -> Judgement:
    """`means` is the fit's `mean_table`."""
    is_solved = (means["measurement"] == "height_m") & (study.site is not None)
    given = means.groupby("measurement")["fitted"].transform("count") > 0
    lost = means[given & means["fitted"].isna()]
    known = means.dropna(subset="fitted")
    if known.empty:
        return Judgement("The model does not fit: its best tree met none of the targets.", False)
    faults = dict(_faults(known))
    of_crown = {*known.loc[of_structure(known), "measurement"]} & faults.keys()
    clauses = [*_all_to_one_side(known[~is_solved[known.index]])]
    clauses += [clause for name, clause in faults.items() if name not in of_crown]
    if of_crown:
        clauses.append(
            f"misses the crown's {listed(plain_name(n) for n in faults if n in of_crown)}"
        )
    if study.stands and len(lost):
        clauses.append(f"grows no living tree for stand {listed(lost['stand'].unique())}")
    if clauses:
        found = f"The model does not fit these trees. Even {rules}, at its best, {listed(clauses)}."
        if not values:
            found = (
                f"This set does not fit these trees. As it was given, {rules} {listed(clauses)}."
            )
        elif not is_settled:
            found = (
                "The model does not fit these trees so far, though longer or more searches may "
                f"mend that. The best fit yet, of {rules}, {listed(clauses)}."
            )
        spoiled = list(faults) or known["measurement"].unique().tolist()
        sentences = [
            found,
            worst_misfit(known),
            _odd_stand(known),
            _ON_AGES * any(entry.age == FROM_WHORLS for entry in study.settings.targets),
            _advice(study, rules, values, spoiled),
        ]
        return Judgement(" ".join(filter(None, sentences)), False)
    if is_solved.all() and means["stand"].is_unique:
        return Judgement(
            "These data cannot test the model or its rules: they hold one height for each stand, "
            "which its site was set to match. Add other measurements, or heights at other ages.",
            False,
        )
    subject = f"The best fit of {rules}" if values else f"As it was given, {rules}"
    if known["sampling_error"].isna().any():
        return Judgement(
            f"{subject} shows no clear misfit, but without the spread between "
            "sample trees it cannot be said whether it is as close as the data allow.",
            True,
        )
    found = (
        f"{subject} lies within {FAR_IN_ERRORS:g} times the sampling error in every "
        "measurement, with no more bias than chance could give."
    )
    return Judgement(f"{found} {worst_misfit(known)}".strip(), True)


def on_bounds(space: Space, values: Sequence[float]) -> list[str]:
    """Such as "top (lower bound, 30)"."""
    found = []
    for free, value, place in zip(space.free, values, space.point_of(values), strict=True):
        if place <= AT_BOUND_SHARE or value == free.low:
            found.append(f"{free.name} (lower bound, {free.low:g})")
        elif place >= 1 - AT_BOUND_SHARE or value == free.high:
            found.append(f"{free.name} (upper bound, {free.high:g})")
    return found


def _leans(means: pd.DataFrame, risk: float) -> float:
    """The mean miss as a share, if Student's test and its size make it notable; otherwise 0."""
    misses = means["fitted"] - means["measured"]
    shares, in_errors = misses / means["size"], (misses / means["sampling_error"]).dropna()
    if len(means) < 3 or abs(shares.mean()) < NOTABLE_BIAS_SHARE:
        return 0.0
    if len(in_errors) == len(means):
        # Samples cannot agree better than their errors allow, whatever a few of them suggest.
        least = max(_LEAST_BIAS_IN_ERRORS, special.ndtri(1 - risk / 2) * _error_of_mean(means))
        if abs(in_errors.mean()) < least:
            return 0.0
    is_regular = abs(shares.mean()) >= special.stdtrit(len(means) - 1, 1 - risk / 2) * shares.sem()
    return float(shares.mean()) * is_regular


def _error_of_mean(means: pd.DataFrame) -> float:
    """That of the mean miss, in sampling errors. A scanner errs alike in all of one measurement."""
    of_scan = means["scan_error"] / means["sampling_error"]
    shared = of_scan.groupby(means["measurement"]).sum()
    return float(np.sqrt((1 - of_scan**2).sum() + (shared**2).sum()) / len(means))


def _all_to_one_side(means: pd.DataFrame) -> Iterator[str]:
    if means["measurement"].nunique() > 1 and (lean := _leans(means, _RISK_OF_ALL)):
        count = int(((means["fitted"] - means["measured"]) * lean > 0).sum())
        side = "above" if lean > 0 else "below"
        yield f"lies {side} {count} of the {len(means)} measurements, by {abs(lean):.0%} on average"


def _faults(means: pd.DataFrame) -> Iterator[tuple[str, str]]:
    for name, own in means.groupby("measurement", sort=False):
        misses, level = own["fitted"] - own["measured"], abs(own["measured"].mean()) or np.nan
        is_known = own["sampling_error"].notna().all()
        allowed = own["usual_error"] * (1 if is_known else own["trees"] ** 0.5)
        times = root_mean_square(misses / allowed)
        if times > (FAR_IN_ERRORS if is_known else FAR_IN_SPREADS):
            share = root_mean_square(misses) / level
            beyond = f" ({times:.1f} times the sampling error)" * bool(is_known)
            yield name, f"misses {plain_name(name)} by {share:.0%}{beyond}"
        elif lean := _leans(own, _RISK_OF_EACH):
            side = "high" if lean > 0 else "low"
            yield name, f"puts {plain_name(name)} {abs(misses.mean()) / level:.0%} too {side}"


def _odd_stand(means: pd.DataFrame) -> str:
    squares = ((means["fitted"] - means["measured"]) / means["usual_error"]) ** 2
    by_stand = squares.groupby(means["stand"]).sum()
    if len(by_stand) < _FEWEST_STANDS or not by_stand.max() > _MOST_SHARE * by_stand.sum():
        return ""
    stand = by_stand.idxmax()
    worst = means.loc[squares[means["stand"] == stand].idxmax()]
    return (
        f"Stand {stand} makes {by_stand.max() / by_stand.sum():.0%} of the misfit, so check its "
        f"rows first: its {plain_name(worst['measurement'])} is {worst['measured']:.3g}, where the "
        f"model has {worst['fitted']:.3g}."
    )


def _advice(study: Study, rules: str, values: Sequence[float], spoiled: Sequence[str]) -> str:
    space, steps = study.spaces[rules], []
    names, of_site = _worth_freeing(study, rules, spoiled)
    given = study.settings.parameters
    if names:
        how = "giving bounds" if given.free is None else "adding to free, with bounds,"
        how += ", and no longer fixing them" * bool(given.fixed.keys() & {*names[:_MOST_SUGGESTED]})
        steps.append(f"free {listed(names[:_MOST_SUGGESTED])}, by {how} under [parameters]")
    heights = {target.stand for target in study.targets if HEIGHT in target.values}
    can_solve = of_site and heights == {target.stand for target in study.targets}
    can_solve &= not of_site or study.model.site_parameter not in given.fixed
    if can_solve and not study.stands and study.settings.search.validation != "tree":
        ages = "give every target an age, and " * any(t.age is None for t in study.targets)
        steps.append(f"{ages}add [stands], which gives each stand its own site and density")
    elif can_solve and study.stands and study.site is None:
        steps.append('set site = "from-height"')
    if bound := [name.partition(" ")[0] for name in on_bounds(space, values)]:
        steps.append(f"widen the bounds of {listed(bound, _MOST_SUGGESTED)}")
    if not steps:
        return "Nothing is left to free, so check the targets, or try other rules."
    return f"Before trusting a ranking, {'; or '.join(steps)}."


def _worth_freeing(study: Study, rules: str, spoiled: Sequence[str]) -> tuple[list[str], bool]:
    """The held parameters that could mend the misfit, and whether the model knows of sites."""
    try:
        model = study.model
        model.canonical_rules(rules)
    except InputError:  # A user's model is not loaded just to compare runs.
        return [], False
    names = [*filter(None, [model.site_parameter]), *model.stand_bounds]
    names = [name for name in names if not study.site or name != study.site.parameter]
    held = {each.name for each in model.parameters if model.uses(rules, each.name)}
    held -= {free.parameter for free in study.spaces[rules].free}
    names = [name for name in names if name in held]
    if not names:
        names = [name for each in spoiled for name in model.levers.get(each, ())]
        names += model.fitted(rules) if model.levers else [each.name for each in model.parameters]
        names = [name for name in names if name not in (model.site_parameter, DENSITY_PARAMETER)]
    return [name for name in dict.fromkeys(names) if name in held], bool(model.site_parameter)
