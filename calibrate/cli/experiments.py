"""`calibrate init`, `run` and `compare`."""

from pathlib import Path
from typing import Annotated

import typer

import calibrate
from calibrate.cli.application import app
from calibrate.cli.options import AsJson, Jobs, Scheduler, resumable
from calibrate.errors import InputError


def _short(number: float) -> str:
    return f"{number:.0f}" if abs(number) >= 1000 else f"{number:.4g}"


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="Where to write them.")]) -> None:
    """Write the example experiments and their data."""
    for path in calibrate.init(folder):
        print(path)
    demo, out = folder / "experiments" / "demo.toml", folder / "runs" / "demo"
    print(f"\nTry: calibrate run {demo} --out {out}")


@app.command()
def run(
    experiment: Annotated[Path, typer.Argument(help="The experiment's TOML file.")],
    out: Annotated[Path | None, typer.Option(help="The run folder.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the experiment and list its targets.")
    ] = False,
    report: Annotated[bool, typer.Option(help="End by writing report.html.")] = True,
) -> None:
    """Calibrate and rank. Run again, it resumes."""
    if check:
        from calibrate.api.experiments import check_experiment

        targets = check_experiment(experiment)
        print(targets.to_string(index=False, na_rep="-", float_format=_short))
        return
    if out is None:
        raise InputError("run needs --out DIR, the folder for its results")
    with resumable():
        results = calibrate.run(experiment, out, jobs=jobs, scheduler=scheduler, report=report)
    from calibrate.report.text import describe

    print(describe(results))
    print(f"Ranking: {out / 'ranking.csv'}\nBest parameter sets: {out / 'best'}")
    if report:
        print(f"Report: {out / 'report.html'}")


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(help="Run folders with the same targets.")],
    as_json: AsJson = False,
) -> None:
    """Print the ranking and the usefulness of each rule."""
    from calibrate.report.text import as_json_text, describe

    print((as_json_text if as_json else describe)(calibrate.compare(*folders)))
