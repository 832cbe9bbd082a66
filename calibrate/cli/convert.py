"""`calibrate convert`."""

from pathlib import Path
from typing import Annotated

import typer

import calibrate
from calibrate.cli.application import app
from calibrate.cli.options import Model, Units
from calibrate.outputs import refuse_replacing


@app.command()
def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A tree in any format.")],
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT", help="Ends in .csv, .mat (TreeQSM), .xml (LIGNUM), .mtg, .ply or .obj."
        ),
    ],
    model: Model = None,
    units: Units = None,
    needles: Annotated[
        bool, typer.Option("--needles", help="Add Scots pine needles to a bare model.")
    ] = False,
) -> None:
    """Write a tree in another format."""
    from calibrate.formats.trees import output_format

    output_format(out)
    refuse_replacing(out, [source])
    tree = calibrate.read_tree(source, model=model, units=units, needles=needles)
    calibrate.write_tree(tree, out)
    print(f"Wrote {len(tree)} segments to {out}")
