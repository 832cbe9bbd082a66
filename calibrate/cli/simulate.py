"""`calibrate simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import calibrate
from calibrate.cli.application import app
from calibrate.cli.options import Plugins, Rules, Settings, load_plugins, parse_settings


@app.command()
def simulate(
    out: Annotated[Path, typer.Option(help="Folder for history.csv, tree.csv and tree.png.")],
    parameters: Annotated[
        str | None, typer.Argument(help="A built-in set, a TOML set or a LIGNUM parameter folder.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="lignum, greenlab, peach or your own.")] = None,
    rules: Rules = None,
    years: Annotated[int | None, typer.Option(help="The age to grow to.")] = None,
    settings: Settings = None,
    seed: Annotated[int | None, typer.Option(help="For a stochastic model.")] = None,
    plugins: Plugins = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another simulation in the folder.")
    ] = False,
) -> None:
    """Grow one tree."""
    load_plugins(plugins)
    grown = calibrate.simulate(
        parameters,
        model=model,
        rules=rules,
        years=years,
        values=parse_settings(settings),
        seed=seed,
        out=out,
        overwrite=overwrite,
    )
    size = ""
    if grown.tree is not None:
        size = f", {calibrate.measure(grown.tree)['height_m']:.2f} m, {len(grown.tree)} segments"
    kind = f"{grown.parameters.model} ({grown.parameters.rules})"
    print(f"Simulated {kind} to age {grown.age}{size}. Written to {out}")
