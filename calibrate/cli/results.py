"""`calibrate report`, `diagnose` and `predict`."""

from pathlib import Path
from typing import Annotated

import typer

import calibrate
from calibrate.cli.application import app
from calibrate.cli.options import AsJson, Jobs, Scheduler, resumable

Folder = Annotated[Path, typer.Argument(help="The run folder. Its plugins, if any, are run.")]
Rules = Annotated[str | None, typer.Option(help="The combination [default: the best].")]
Weights = Annotated[str | None, typer.Option(help="The weight set [default: the first].")]


@app.command()
def report(folder: Folder) -> None:
    """Write report.html, its figures and its tables, even of an unfinished run."""
    print(f"Report: {calibrate.write_report(folder)}")


@app.command()
def diagnose(
    folder: Folder,
    rules: Rules = None,
    weights: Weights = None,
    method: Annotated[
        str, typer.Option(metavar="morris|sobol", help="For sensitivity.")
    ] = "morris",
    samples: Annotated[
        int | None,
        typer.Option(help="Morris trajectories or Sobol base points [default: 20, 256]."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Show how firmly the targets determine a fit. Run again, it resumes."""
    with resumable():
        diagnosis = calibrate.diagnose(
            folder,
            rules=rules,
            weights=weights,
            method=method,
            samples=samples,
            jobs=jobs,
            scheduler=scheduler,
        )
    from calibrate.report.diagnosis_text import as_json_text, describe

    if as_json:
        print(as_json_text(diagnosis))
    else:
        print(f"{describe(diagnosis)}\nReport: {folder / 'report.html'}")


@app.command()
def predict(
    folder: Folder,
    stands: Annotated[
        Path, typer.Argument(help="A table of stand, age, density_per_ha and, if known, height_m.")
    ],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    rules: Rules = None,
    weights: Weights = None,
    draws: Annotated[
        int | None, typer.Option(help="Draws that the bands rest on [default: 60].")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Predict other stands or later ages, with 90% bands."""
    with resumable():
        table = calibrate.predict(
            folder,
            stands,
            out,
            rules=rules,
            weights=weights,
            draws=draws,
            jobs=jobs,
            scheduler=scheduler,
        )
    shown = [name for name in table if name in ("stand", "age") or f"{name}_low" in table]
    print(
        table[shown].to_string(index=False, max_rows=20, na_rep="-", float_format="{:.3g}".format)
    )
    print(f"These are from simulated trees. Their bands and remarks are in {out}")
