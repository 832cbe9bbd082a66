"""What a fit says of other stands, and of later ages."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibrate.analysis.fit import bands
from calibrate.analysis.fit.agreement import mean_table
from calibrate.analysis.fit.best import Fit
from calibrate.analysis.fit.draws import DEFAULT_DRAWS, Draws
from calibrate.analysis.fit.misfit import judge
from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.attempts import (
    Attempt,
    best_of,
    converged,
    sample,
    seed_for,
    tree_seed,
)
from calibrate.experiment.execution.runner import Job, run_jobs
from calibrate.experiment.run_folder.folder import STORE, Run
from calibrate.experiment.run_folder.store import Key, Store
from calibrate.experiment.stand_setup import ANY_DENSITY, levelled_densities
from calibrate.experiment.study import Study
from calibrate.loss.scorer import FAILED, HEIGHT_MISSED_SHARE
from calibrate.loss.targets import Target
from calibrate.workers import Pool
from calibrate.tree.quantities import plain_name
from calibrate.words import listed

_PURPOSE = "prediction"
_DIGITS = 5
_MOSTLY_LIVING = 0.9  # of the draws; with fewer the survivors flatter the stand


def grow_new_stands(run: Run, new: Study, pool: Pool, draws: Draws, *, progress: bool) -> Floats:
    """The simulated values of `new.scorer.cells`, a row for each draw. They are not kept."""
    ((rules, space),) = new.spaces.items()
    unsited = [free.individual for free in space.free[draws.values.shape[1] :]]
    count = DEFAULT_DRAWS if unsited and len(draws.values) == 1 else len(draws.values)
    rows = np.arange(count) % len(draws.values)
    values = np.column_stack([draws.values[rows], *_sites(run.study, draws, rows, unsited)])
    key, seed = Key(_PURPOSE, rules), tree_seed(run.study, draws.fit.key)
    job = Job(key=key, search=sample(space.point_of(values)), budget=count, weights={}, seed=seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Store(Path(folder, STORE), writable=True)) as store,
    ):
        scratch = replace(run, folder=Path(folder), study=new, store=store)
        run_jobs(scratch, pool, [job], "Growing the stands", progress=progress)
        scores = [each.score for each in store.evaluations(key)]
    if all(score.status == FAILED for score in scores):
        raise InputError(f"{run.folder}: the model failed on these stands: {scores[0].message}")
    unknown = np.full(len(new.scorer.cells), np.nan)
    return np.array([unknown if each.simulated is None else each.simulated for each in scores])


def _sites(fitted: Study, draws: Draws, rows: np.ndarray, stands: list[str]) -> Iterator[Floats]:
    """A fitted stand keeps its site. Any other may be on any of the fitted stands' sites."""
    names = fitted.scorer.individuals
    random = np.random.default_rng(seed_for(fitted, _PURPOSE))
    any_stand = random.permutation(len(rows)) * len(names) // len(rows)
    for stand in stands:
        assert draws.sites is not None
        in_order = np.argsort(np.median(draws.sites, axis=0))
        yield draws.sites[rows, names.index(stand) if stand in names else in_order[any_stand]]


def prediction_table(fitted: Study, new: Study, draws: Draws, simulated: Floats) -> pd.DataFrame:
    """A row for each stand and age: the median of the draws' trees, with bands and remarks."""
    cells = bands.summarise(new.scorer.cells, simulated)
    cells = (
        cells[cells.groupby("measurement")["living"].transform("max") > 0]
        if cells["living"].any()
        else cells
    )
    # Away from the age at which it was measured, the error of a height is carried along.
    is_given = cells["measured"].groupby([cells["stand"], cells["age"]]).transform("count") > 0
    extra = np.where(is_given | (fitted.site is None), 0.0, bands.height_error(fitted))
    cells = bands.with_bands(cells, bands.own_errors(fitted, draws.simulated), extra)
    shown = ["value", "low", "high"]
    cells[shown] = cells[shown].map(lambda value: float(f"{value:.{_DIGITS}g}"))
    by_row = dict(list(cells.groupby(["stand", "age"], sort=False)))
    (space,) = new.spaces.values()
    rows, levelled = [], levelled_densities(space, new.model, new.stands)
    for target in new.targets:
        own = by_row[target.stand, target.age].set_index("measurement")
        density = new.stands[target.stand].density_at(target.age or 0)
        row = {"stand": target.stand, "age": target.age, "density_per_ha": density}
        for name, cell in own[shown].mask(own["living"] < 0.5).iterrows():
            row |= {name: cell["value"], f"{name}_low": cell["low"], f"{name}_high": cell["high"]}
        outside = list(_outside(fitted, target, density))
        remarks = [*outside, *_troubles(fitted, target, own)]
        if target.stand in levelled and density != (last := levelled[target.stand]):
            remarks.append(f"the model knows one density only, and grew it at {last:g} throughout")
        row |= {"site_from": _site_source(fitted, new, target), "extrapolated": bool(outside)}
        rows.append(row | {"remarks": "; ".join(remarks)})
    return pd.DataFrame(rows)


def _site_source(fitted: Study, new: Study, target: Target) -> str:
    if fitted.site is None:
        return "the one site of the fit"
    if new.stands[target.stand].heights_m:
        return "its height"
    return "its fitted site" if target.stand in fitted.stands else "the fitted stands' sites"


def _outside(fitted: Study, target: Target, density: float) -> Iterator[str]:
    known: dict[str, tuple[float | None, Sequence[float | None]]] = {
        "age": (target.age, [each.age for each in fitted.targets]),
        "density": (density, [k[1] for stand in fitted.stands.values() for k in stand.density]),
        "height": (
            target.values.get("height_m"),
            [t.values.get("height_m") for t in fitted.targets],
        ),
    }
    for name, (value, given) in known.items():
        seen = [each for each in given if each is not None]
        if seen and value is not None and (value < min(seen) or value > max(seen)):
            yield f"its {name} is outside the fitted {min(seen):g} to {max(seen):g}"
    if fitted.stands and not known["density"][1] and np.isfinite(density):
        yield "no fitted stand had a density, so the effect of its density is unchecked"


def _troubles(fitted: Study, target: Target, cells: pd.DataFrame) -> Iterator[str]:
    if (living := cells["living"].max()) < _MOSTLY_LIVING:
        yield f"its tree died or outgrew the model in {1 - living:.0%} of the draws"
    if (height_m := target.values.get("height_m")) and "height_m" in cells.index:
        grown_m = cells["value"]["height_m"]
        if fitted.site and abs(np.log(grown_m / height_m)) > HEIGHT_MISSED_SHARE:
            yield f"no site brings its tree to its height of {height_m:.3g} m"


def prediction_cautions(fitted: Study, table: pd.DataFrame) -> Iterator[str]:
    if not fitted.stands:
        yield "the run has no [stands], so these predictions go by age alone, not density or height"
    elif table["density_per_ha"].notna().any() and not _heeds_density(fitted):
        yield f"model '{fitted.model.name}' takes no account of density_per_ha"
    if len(remarked := table.loc[table["remarks"] != "", "stand"].unique()):
        yield (
            f"stand {listed(remarked)} lies outside what was fitted, or did not grow as given; the "
            "bands do not allow for that. See the column remarks"
        )
    names = [column.removesuffix("_low") for column in table if column.endswith("_low")]
    unchecked = [n for n in names if table[f"{n}_low"].isna().all() and table[n].notna().any()]
    if unchecked:
        yield (
            f"no fitted stand had its {listed(map(plain_name, unchecked))} measured, so the "
            "model's values are unchecked and have no band"
        )


def _heeds_density(study: Study) -> bool:
    return study.model.in_stand(next(iter(study.spaces.values())).base, ANY_DENSITY) is not None


def doubts_on_fit(run: Run, fit: Fit, notes: Sequence[str]) -> Iterator[str]:
    """What the run's own results warn of, since its predictions inherit it."""
    yield from (note for note in notes if "unfinished" in note or "are simulated" in note)
    if (simulated := fit.evaluation.score.simulated) is not None:
        means = mean_table(run.study, simulated)
        key = fit.key
        best = best_of(run, Attempt(key.rules, key.weights, key.replicate))
        has_converged = bool(best and converged(run, best.job))
        sentence, fits = judge(run.study, key.rules, fit.evaluation.values, means, has_converged)
        if not fits:
            yield sentence
