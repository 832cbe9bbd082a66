"""What a fit says of other stands, and of later ages."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibrate.analysis.fit import bands
from calibrate.analysis.fit.agreement import mean_table
from calibrate.analysis.fit.best import Fit
from calibrate.analysis.fit.draws import Draws
from calibrate.analysis.fit.misfit import judge
from calibrate.analysis.notes import SIMULATED, UNFINISHED, notes_on_run
from calibrate.analysis.ranking.replicates import read_replicates
from calibrate.arrays import Floats
from calibrate.experiment.new_stands import NewStands
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.stand_setup import ANY_DENSITY, levelled_densities
from calibrate.experiment.study import Study
from calibrate.loss.targets import Target
from calibrate.notes import Note
from calibrate.simulation.plan import OFF_HEIGHT
from calibrate.simulation.site import HEIGHT_MISSED_SHARE
from calibrate.tree.quantities import HEIGHT, plain_name
from calibrate.words import listed

_DIGITS = 5
_MOSTLY_LIVING = 0.9  # of the draws; with fewer the survivors flatter the stand
_SITE_MARGIN = 0.05  # A site is solved only about so closely.
_OUTSIDE = "extrapolated"


class Grown(NamedTuple):
    """A row of the new stands' cells for each draw, their solved sites, and why some have none."""

    simulated: Floats
    sites: Mapping[str, float]
    failures: Mapping[str, str]


def prediction_table(fitted: Study, new: NewStands, draws: Draws, grown: Grown) -> pd.DataFrame:
    """A row for each stand and age: the median of the draws' trees, with bands and remarks."""
    cells, failures = bands.summarise(new.cells, grown.simulated), grown.failures
    cells["is_given"] = [HEIGHT in new.targets[cell.targets[0]].values for cell in new.cells]
    cells = (
        cells[cells.groupby("measurement")["living"].transform("max") > 0]
        if cells["living"].any()
        else cells
    )
    # Away from the age at which it was measured, the error of a height is carried along.
    extra = np.where(cells["is_given"] | (fitted.site is None), 0.0, bands.height_error(fitted))
    cells = bands.with_bands(cells, bands.own_errors(fitted, draws.simulated), extra)
    shown = ["value", "low", "high"]
    cells[shown] = cells[shown].map(lambda value: float(f"{value:.{_DIGITS}g}"))
    by_row = dict(list(cells.groupby(["stand", "age"], sort=False)))
    rows, levelled = [], levelled_densities(new.space, fitted.model, new.stands)
    for target in new.targets:
        own = by_row[target.stand, target.age].set_index("measurement")
        density = new.stands[target.stand].density_at(target.age or 0)
        row = {"stand": target.stand, "age": target.age, "density_per_ha": density}
        for name, cell in own[shown].mask(own["living"] < 0.5).iterrows():
            row |= {name: cell["value"], f"{name}_low": cell["low"], f"{name}_high": cell["high"]}
        notes = [*_notes_on_range(fitted, target, density)]
        notes += _notes_on_site(draws, grown.sites.get(target.stand, np.nan))
        if target.stand in failures:
            notes.append(Note("failed", f"the model failed with {failures[target.stand]}"))
        else:
            notes += _notes_on_growth(fitted, target, own)
        if target.stand in levelled and density != (last := levelled[target.stand]):
            sentence = f"the model knows one density only, and grew it at {last:g} throughout"
            notes.append(Note("density-levelled", sentence))
        row["site_from"] = _site_source(fitted, new, target)
        row["extrapolated"] = any(note.code == _OUTSIDE for note in notes)
        rows.append(row | {"remarks": "; ".join(map(str, notes))})
    return pd.DataFrame(rows)


def _site_source(fitted: Study, new: NewStands, target: Target) -> str:
    if fitted.site is None:
        return "the one site of the fit"
    if new.stands[target.stand].heights_m:
        return "its height"
    return "its fitted site" if target.stand in fitted.stands else "the fitted stands' sites"


def _notes_on_range(fitted: Study, target: Target, density: float) -> Iterator[Note]:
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
            yield Note(_OUTSIDE, f"its {name} is outside the fitted {min(seen):g} to {max(seen):g}")
    if fitted.stands and not known["density"][1] and np.isfinite(density):
        yield Note(
            _OUTSIDE, "no fitted stand had a density, so the effect of its density is unchecked"
        )


def _notes_on_site(draws: Draws, site: float) -> Iterator[Note]:
    if draws.sites is not None:
        fitted = np.median(draws.sites, axis=0)
        low, high = fitted.min(), fitted.max()
        if site < low - _SITE_MARGIN * abs(low) or site > high + _SITE_MARGIN * abs(high):
            yield Note(
                _OUTSIDE,
                f"its height at that age needs a site of {site:.3g}, outside the fitted {low:.3g} "
                f"to {high:.3g}; check its age and the unit of its height",
            )


def _notes_on_growth(fitted: Study, target: Target, cells: pd.DataFrame) -> Iterator[Note]:
    if (living := cells["living"].max()) < _MOSTLY_LIVING:
        yield Note("ended", f"its tree died or outgrew the model in {1 - living:.0%} of the draws")
    if (height_m := target.values.get("height_m")) and "height_m" in cells.index:
        grown_m = cells["value"]["height_m"]
        if fitted.site and abs(np.log(grown_m / height_m)) > HEIGHT_MISSED_SHARE:
            yield Note(OFF_HEIGHT, f"no site brings its tree to its height of {height_m:.3g} m")


def notes_on_prediction(fitted: Study, table: pd.DataFrame) -> Iterator[Note]:
    if not fitted.stands:
        yield Note(
            "stands-unused",
            "the run has no [stands], so these predictions go by age alone, not density or height",
        )
    elif table["density_per_ha"].notna().any() and not _heeds_density(fitted):
        yield Note(
            "density-unheeded", f"model '{fitted.model.name}' takes no account of density_per_ha"
        )
    if len(remarked := table.loc[table["remarks"] != "", "stand"].unique()):
        yield Note(
            "remarked",
            f"stand {listed(remarked)} lies outside what was fitted, or did not grow as given; the "
            "bands do not allow for that. See the column remarks",
        )
    names = [column.removesuffix("_low") for column in table if column.endswith("_low")]
    unchecked = [n for n in names if table[f"{n}_low"].isna().all() and table[n].notna().any()]
    if unchecked:
        yield Note(
            "unchecked",
            f"no fitted stand had its {listed(map(plain_name, unchecked))} measured, so the "
            "model's values are unchecked and have no band",
        )


def _heeds_density(study: Study) -> bool:
    return study.model.in_stand(next(iter(study.spaces.values())).base, ANY_DENSITY) is not None


def notes_on_fit(run: Run, fit: Fit) -> Iterator[Note]:
    """What the run's own results warn of, since its predictions inherit it."""
    notes = notes_on_run(run, read_replicates(run))
    yield from (note for note in notes if note.code in (UNFINISHED, SIMULATED))
    if (simulated := fit.evaluation.score.simulated) is not None:
        means, has_converged = mean_table(run.study, simulated), fit.has_converged
        sentence, fits = judge(
            run.study, fit.key.rules, fit.evaluation.values, means, has_converged
        )
        if not fits:
            yield Note("misfit", sentence)
