"""The stages of a diagnosis: probing round a fit, then walking among its equals."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics import identifiability, profiles, sensitivity
from calibrate.analysis.diagnostics.diagnosis import Diagnosis, save_diagnosis
from calibrate.analysis.diagnostics.identifiability import STEPS, WALKERS
from calibrate.analysis.diagnostics.parameters import parameter_table
from calibrate.analysis.diagnostics.probing import JITTERED_FITS, Probe
from calibrate.analysis.diagnostics.scales import absorbed_by
from calibrate.analysis.diagnostics.sentences import findings
from calibrate.analysis.fit.best import Fit, chosen_fit
from calibrate.analysis.fit.regrown import Regrown
from calibrate.analysis.results import gather_results
from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.jobs import Job, Proposer, request_for, sample
from calibrate.experiment.execution.runner import run_jobs
from calibrate.experiment.execution.tasks import evaluation_task
from calibrate.experiment.run_folder.attempts import known_searches
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.space import Free
from calibrate.experiment.study import Study
from calibrate.search import ridges
from calibrate.search.walk import spread_out, walk
from calibrate.workers import Pool, Workers
from calibrate.workflows.regrowing import regrow
from calibrate.workflows.reporting import write_report


def diagnose_run(
    run: Run,
    workers: Workers,
    rules: str | None,
    weights: str | None,
    method: str,
    samples: int,
    progress: bool,
) -> Diagnosis:
    results = gather_results([run])
    fit = chosen_fit(run, results.ranking, rules, weights)
    if not fit.evaluation.values:
        raise InputError(
            f"{run.folder}: {fit.key.rules} fits no parameter, so there is none to diagnose"
        )
    with workers.pool(evaluation_task(run.study)) as pool:
        diagnosis = _examine(run, pool, fit, method, samples, progress)
    save_diagnosis(run, fit, diagnosis)
    write_report(run, results)
    return diagnosis


def _examine(
    run: Run, pool: Pool, fit: Fit, method: str, samples: int, progress: bool
) -> Diagnosis:
    probe = Probe(run, fit)
    design = sensitivity.Design(probe, method, samples)
    jitter_job, profile_job, sensitivity_job = jobs = [
        _job(probe, purpose, sample(points), len(points), points)
        for purpose, points in (
            ("jitter", probe.jittered("jitter", JITTERED_FITS)),
            ("profiles", profiles.profile_points(probe)),
            (method, design.points),
        )
    ]
    run_jobs(run, pool, jobs, "Profiles and sensitivity", progress=progress)
    jittered, sampled = probe.read(jitter_job.key), probe.read(sensitivity_job.key)
    noise = probe.noise(jittered)
    ridge_job = _ridge_job(probe, noise.limit)
    run_jobs(run, pool, [ridge_job], "Following ridges", progress=progress)

    # The sensitivity sample is left out, so that a change of method does not change the walk.
    keys = [
        search.key
        for search in known_searches(run)
        if (search.key.rules, search.key.weights, search.fold) == (*fit.key[1:3], "")
    ]
    keys += [jitter_job.key, profile_job.key, ridge_job.key]
    known = probe.read(*keys)
    starts = np.vstack([fit.evaluation.values, known.values[known.no_worse_than(noise.limit)]])
    walk_job = _walk_job(probe, starts, noise.limit)
    run_jobs(run, pool, [walk_job], "Equally good fits", progress=progress)
    seen, walked = probe.read(*keys, walk_job.key), probe.read(walk_job.key)
    good = seen.no_worse_than(noise.limit)
    equal_fits = pd.DataFrame(seen.values[good], columns=probe.space.names)
    equal_fits.insert(0, "loss", seen.losses[good], allow_duplicates=True)

    profile_table = profiles.profile_table(probe, probe.read(profile_job.key))
    acted, scales = _from_histories(run.study, fit)
    equal_values = np.vstack([fit.evaluation.values, seen.values[good]])
    diagnosis = Diagnosis(
        rules=fit.key.rules,
        weights=fit.key.weights,
        findings=[],
        best_loss=fit.evaluation.score.loss,
        loss=noise.level,
        loss_spread=noise.spread,
        equal_loss=noise.limit,
        parameters=parameter_table(probe, equal_values, profile_table, noise, scales),
        method=method,
        sensitivity=design.indices(sampled.losses, floor=noise.limit - noise.level),
        outcomes=dict(Counter(sampled.statuses)),
        profiles=profile_table,
        trade_offs=identifiability.trade_offs(probe.space.names, walked, noise.limit),
        equal_fits=equal_fits.drop_duplicates(ignore_index=True),
        acted=acted,
    )
    return replace(diagnosis, findings=findings(diagnosis, fit.evaluation.score, jittered))


def _job(probe: Probe, purpose: str, search: Proposer, budget: int, design: Floats) -> Job:
    request = request_for(probe.run, probe.fit.key)
    return Job(key=probe.key(purpose, design), search=search, budget=budget, request=request)


def _ridge_job(probe: Probe, limit: float) -> Job:
    budget = 1 + 2 * len(probe.centre) * (1 + ridges.ROUNDS)
    search = partial(ridges.follow_ridges, probe.centre, limit)
    return _job(probe, "ridges", search, budget, np.append(probe.centre, [limit, ridges.ROUNDS]))


def _walk_job(probe: Probe, known: Floats, limit: float) -> Job:
    """`known` holds the values of equally good fits, one in each row."""
    seed, starts = probe.seed("walk"), spread_out(probe.space.point_of(known), WALKERS)
    search = partial(walk, starts, limit, STEPS, seed)
    return _job(probe, "walk", search, WALKERS * STEPS, np.append(starts, [limit, seed, STEPS]))


def _from_histories(study: Study, fit: Fit) -> tuple[dict[str, int], dict[str, str]]:
    """How often each rule acted, over all individuals, and what absorbs each parameter."""

    def grown(free: Free, value: float) -> Regrown:
        own = fit.sets[individual := free.individual or next(iter(fit.sets))]
        changed = replace(own, values=own.values | {free.parameter: float(value)})
        return regrow(study, individual, changed)

    acted: Counter[str] = Counter()
    for individual, own in fit.sets.items():
        acted.update(regrow(study, individual, own).acted)
    firsts = {free.parameter: free for free in reversed(study.spaces[fit.key.rules].free)}
    return dict(acted), {name: absorbed_by(f, partial(grown, f)) for name, f in firsts.items()}
