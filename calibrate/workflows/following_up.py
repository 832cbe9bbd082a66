"""What a ranking leaves open: whether its winner's rules act, and what would settle the rest."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from calibrate.analysis.fit.best import Fit
from calibrate.analysis.ranking import settling
from calibrate.analysis.ranking.baskets import open_question
from calibrate.analysis.ranking.follow_up import (
    FollowUp,
    leading_fits,
    save_follow_up,
    saved_follow_up,
)
from calibrate.analysis.results import Results
from calibrate.arrays import Floats
from calibrate.errors import InputError, blaming
from calibrate.experiment.execution.evaluation import score_sets, seeds_in_a_wave
from calibrate.experiment.execution.jobs import request_for
from calibrate.experiment.execution.tasks import call_apart
from calibrate.experiment.run_folder.attempts import converged_waves
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.study import Study
from calibrate.loss.score import OK
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Unit, Visit

_IDLE_SHARE = 0.1  # of the loss; chaos alone moves it by about half of this
_DRAWS, _MOST_STANDS, _FEWEST_LIVING = 12, 6, 4


def follow_up(run: Run, results: Results) -> bool:
    """Save what the verdict can add. Returns whether that has changed."""
    has_changed = False
    for weights in results.verdicts:
        first = results.ranking.loc[results.ranking["weights"] == weights, "rules"].iloc[0]
        baskets = results.baskets[results.baskets["weights"] == weights]
        fits, rivals = leading_fits(run, weights, first, baskets), open_question(baskets)
        if saved_follow_up(run, weights, fits) is None:
            found = FollowUp([], None)
            with suppress(InputError), blaming("the model"):  # The ranking stands without it.
                contenders = [fit for fit in fits if fit.key.rules in rivals]
                found = FollowUp(_idle_rules(run, fits[0]), _advice(run, contenders))
            if any(found):
                save_follow_up(run, weights, fits, found)
                has_changed = True
    return has_changed


def _idle_rules(run: Run, fit: Fit) -> list[str]:
    """Those without which the same values fit about as well."""
    study, rules, loss = run.study, fit.key.rules, fit.evaluation.score.loss
    request, idle = request_for(run, fit.key, fit.evaluation.values), []
    for simpler in study.spaces[rules].simpler:
        sets = {name: replace(own, rules=simpler) for name, own in fit.sets.items()}
        score = call_apart(study, partial(score_sets, study, sets, request), 1)
        if score.status == OK and abs(score.loss - loss) <= _IDLE_SHARE * loss:
            idle += sorted({*rules.split("+")} - {*simpler.split("+")})
    return idle


def _advice(run: Run, fits: Sequence[Fit]) -> settling.Advice | None:
    study = run.study
    waves = [converged_waves(run, fit.key) for fit in fits]
    if not (study.stands and fits and all(waves)):
        return None
    from calibrate.experiment.execution.emulating import proposed_draws  # Slow to load.

    by_age = sorted(study.stands, key=lambda name: (study.stands[name].oldest_age, name))
    stands = by_age[:: -(-len(by_age) // _MOST_STANDS)]
    asked = [*settling.measurements(study.stands[by_age[0]].oldest_age)]

    def grown(fit: Fit, draws: Sequence[Sequence[float]]) -> Floats:
        return call_apart(study, partial(_grow, study, fit, draws, stands, asked), len(draws))

    is_given = np.isfinite(grown(fits[0], [fits[0].evaluation.values])[0])
    asked = [each for each, gives in zip(asked, is_given, strict=True) if gives]
    if {name for each in asked for name in each.names} <= _known(study):
        return None
    drawn = {}
    for fit, own in zip(fits, waves, strict=True):
        assert own is not None
        points, _ = proposed_draws(run, own, _DRAWS)
        values = grown(fit, study.spaces[fit.key.rules].values_at(points).tolist())
        drawn[fit.key.rules] = values[np.isfinite(values).all(axis=1)]
        if len(drawn[fit.key.rules]) < _FEWEST_LIVING:
            return None
    return settling.best_advice(asked, drawn)


def _known(study: Study) -> set[str]:
    return {name for target in study.targets for name in (*target.values, *target.measured)}


def _grow(
    study: Study,
    fit: Fit,
    draws: Sequence[Sequence[float]],
    stands: Sequence[str],
    asked: Sequence[settling.Measurement],
) -> Floats:
    """For each draw, each measurement's mean over the stands; NaN if a tree ends early."""
    names, rows = tuple(name for each in asked for name in each.names), []
    units = [_unit(study, fit, name, names) for name in stands]
    plan = replace(study.plan(units), seeds=seeds_in_a_wave(study))  # The draws are averaged.
    for number, values in enumerate(draws):
        seed = fit.sets[stands[0]].seed + number * plan.seeds
        sets = study.sets_for(fit.key.rules, values, seed)
        complete = {name: study.model.complete(sets[name]) for name in stands}
        seen = [each.values for each in observe(study.model, complete, plan)]
        rows.append([_mean(seen, each.names) for each in asked])
    return np.reshape(rows, (len(draws), len(asked)))


def _unit(study: Study, fit: Fit, name: str, quantities: tuple[str, ...]) -> Unit:
    stand = study.stands[name]
    site = fit.sets[name].values[study.site.parameter] if study.site else None
    visits = [Visit(stand.oldest_age, quantities=quantities)]
    return study.unit(name, visits, heights_m=stand.heights_m, likely_site=site)


def _mean(seen: Sequence[Mapping[str, float]], names: Sequence[str]) -> float:
    return float(np.mean([values.get(name, np.nan) for values in seen for name in names]))
