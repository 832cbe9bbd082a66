"""The stages of a diagnosis: probing round a fit, then walking among its equals."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics import identifiability, profiles, ridges, sensitivity
from calibrate.analysis.diagnostics.diagnosis import Diagnosis
from calibrate.analysis.diagnostics.probing import JITTERED_FITS, Noise, Probe
from calibrate.analysis.diagnostics.scales import absorbed_by
from calibrate.analysis.diagnostics.sentences import findings
from calibrate.analysis.fit.best import Fit
from calibrate.analysis.fit.regrowth import meeting_ages, regrow
from calibrate.arrays import Floats
from calibrate.experiment.execution.attempts import attempts, searches_of
from calibrate.experiment.execution.runner import run_jobs
from calibrate.experiment.run_folder.folder import Run
from calibrate.models.sets import find_parameter
from calibrate.workers import Pool

AT_BOUND = 0.02  # As a share of the bounds.


def examine(run: Run, pool: Pool, fit: Fit, method: str, samples: int, progress: bool) -> Diagnosis:
    probe = Probe(run, fit)
    design = sensitivity.Design(probe, method, samples)
    jitter_job, profile_job, sensitivity_job = jobs = [
        probe.sampling("jitter", probe.jittered("jitter", JITTERED_FITS)),
        probe.sampling("profiles", profiles.profile_points(probe)),
        probe.sampling(method, design.points),
    ]
    run_jobs(run, pool, jobs, "Profiles and sensitivity", progress=progress)
    jittered, sampled = probe.read(jitter_job), probe.read(sensitivity_job)
    noise = probe.noise(jittered)
    ridge_job = ridges.ridge_job(probe, noise.limit)
    run_jobs(run, pool, [ridge_job], "Following ridges", progress=progress)

    # The sensitivity sample is left out, so that a change of method does not change the walk.
    searches = [
        job
        for attempt in attempts(run)
        if (attempt.rules, attempt.weights, attempt.fold) == (fit.key.rules, fit.key.weights, "")
        for job in searches_of(run, attempt)
    ]
    known = probe.read(*searches, jitter_job, profile_job, ridge_job)
    starts = np.vstack([fit.evaluation.values, known.values[known.no_worse_than(noise.limit)]])
    walk_job = identifiability.walk_job(probe, starts, noise.limit)
    run_jobs(run, pool, [walk_job], "Equally good fits", progress=progress)
    seen = probe.read(*searches, jitter_job, profile_job, ridge_job, walk_job)
    good = seen.no_worse_than(noise.limit)
    equal_fits = pd.DataFrame(seen.values[good], columns=probe.space.names)
    equal_fits.insert(0, "loss", seen.losses[good], allow_duplicates=True)

    profile_table = profiles.profile_table(probe, probe.read(profile_job))
    acted, scales = _from_histories(probe)
    equal_values = np.vstack([fit.evaluation.values, seen.values[good]])
    diagnosis = Diagnosis(
        rules=fit.key.rules,
        weights=fit.key.weights,
        findings=[],
        best_loss=fit.evaluation.score.loss,
        loss=noise.level,
        loss_spread=noise.spread,
        equal_loss=noise.limit,
        parameters=_parameter_table(probe, equal_values, profile_table, noise, scales),
        method=method,
        sensitivity=design.indices(sampled.losses, floor=noise.limit - noise.level),
        outcomes=dict(Counter(sampled.statuses)),
        profiles=profile_table,
        trade_offs=identifiability.trade_offs(probe.space.names, probe.read(walk_job), noise.limit),
        equal_fits=equal_fits.drop_duplicates(ignore_index=True),
        acted=acted,
    )
    return replace(diagnosis, findings=findings(diagnosis, fit.evaluation.score, jittered))


def _from_histories(probe: Probe) -> tuple[dict[str, int], dict[str, str]]:
    """How often each rule acted, over all individuals, and what absorbs each parameter."""
    study, sets = probe.run.study, probe.fit.sets
    trees = {
        individual: regrow(study, individual, own, meeting_ages(study, individual, own))
        for individual, own in sets.items()
    }
    acted: Counter[str] = Counter()
    for tree in trees.values():
        acted.update(tree.acted)
    scales: dict[str, str] = {}
    for free in probe.space.free:
        if free.parameter not in scales:
            individual = free.individual or next(iter(sets))
            scales[free.parameter] = absorbed_by(study, trees[individual], sets[individual], free)
    return dict(acted), scales


def _parameter_table(
    probe: Probe, equal: Floats, profile_table: pd.DataFrame, noise: Noise, scales: dict[str, str]
) -> pd.DataFrame:
    rows = []
    for axis, (free, place) in enumerate(zip(probe.space.free, probe.centre, strict=True)):
        parameter = find_parameter(probe.run.study.model, free.parameter)
        profile = profile_table.loc[profile_table["parameter"] == free.name, "loss"]
        rows.append(
            {
                "parameter": free.name,
                "symbol": parameter.symbol,
                "unit": parameter.unit,
                "value": probe.fit.evaluation.values[axis],
                "low": equal[:, axis].min(),
                "high": equal[:, axis].max(),
                "lower_bound": free.low,
                "upper_bound": free.high,
                "share_of_bounds": np.ptp(equal[:, axis]) / (free.high - free.low),
                "at_bound": "lower" * int(place <= AT_BOUND) + "upper" * int(place >= 1 - AT_BOUND),
                "flat": profiles.is_flat(profile, noise),
                "absorbed_by": scales[free.parameter],
            }
        )
    return pd.DataFrame(rows)
