"""`calibrate report` and `diagnose`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import calibrate
from calibrate.cli.application import app
from calibrate.cli.options import AsJson, Jobs, Scheduler

Folder = Annotated[Path, typer.Argument(help="The run folder. Its plugins, if any, are run.")]


@app.command()
def report(folder: Folder) -> None:
    """Write report.html, its figures and its tables, even of an unfinished run."""
    print(f"Report: {calibrate.write_report(folder)}")


@app.command()
def diagnose(
    folder: Folder,
    rules: Annotated[str | None, typer.Option(help="The combination [default: the best].")] = None,
    weights: Annotated[
        str | None, typer.Option(help="The weight set [default: the first].")
    ] = None,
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
    try:
        diagnosis = calibrate.diagnose(
            folder,
            rules=rules,
            weights=weights,
            method=method,
            samples=samples,
            jobs=jobs,
            scheduler=scheduler,
        )
    except KeyboardInterrupt:
        print("Stopped. The same command carries on from here.", file=sys.stderr)
        raise
    from calibrate.report.diagnosis_text import as_json_text, describe

    if as_json:
        print(as_json_text(diagnosis))
    else:
        print(f"{describe(diagnosis)}\nReport: {folder / 'report.html'}")
