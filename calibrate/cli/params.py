"""`calibrate params`."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

import calibrate
from calibrate.cli.application import app
from calibrate.cli.options import Plugins, Rules, Settings, load_plugins, parse_settings

params = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(params, name="params", help="Import, export and list parameter sets.")


@params.command("import")
def import_(
    source: Annotated[
        str,
        typer.Argument(help="A LIGNUM folder, a run folder, or a table or JSON of fitted values."),
    ],
    out: Annotated[Path, typer.Option(help="The TOML file to write.")],
    model: Annotated[str | None, typer.Option(help="Whose parameters a table holds.")] = None,
    rules: Rules = None,
    weights: Annotated[
        str | None, typer.Option(help="Of a run with several weight sets, the one to take.")
    ] = None,
    years: Annotated[int | None, typer.Option(help="The age to grow to by default.")] = None,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Make a parameter set of values that were fitted elsewhere."""
    load_plugins(plugins)
    parameters, notes = calibrate.import_parameters(
        source,
        model=model,
        rules=rules,
        weights=weights,
        years=years,
        values=parse_settings(settings),
        out=out,
    )
    _report(f"Wrote {parameters.rules} to {out}", notes)


@params.command()
def export(
    parameters: Annotated[str, typer.Argument(help="A TOML set or a built-in name.")],
    out: Annotated[Path, typer.Option(help="A new or empty folder.")],
    rules: Rules = None,
) -> None:
    """Write a parameter folder for the C++ LIGNUM."""
    notes = calibrate.export_parameters(parameters, out, rules=rules)
    _report(f"Wrote {out}", notes[:-1])
    for command in notes[-1:]:  # On one line, so that it can be copied.
        print(f"    {command}")


@params.command("list")
def list_() -> None:
    """Show the built-in sets and their sources."""
    for name, model, rules, source in calibrate.list_parameters().itertuples(index=False):
        _report(f"{name}  (model {model}{f', rules {rules}' if rules else ''})", [source])


def _report(title: str, notes: list[str]) -> None:
    print(title)
    for note in notes:
        print(
            textwrap.fill(
                note, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
            )
        )
