"""`calibrate segment` and `calibrate scan`."""

import gc
import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import calibrate
from calibrate.cli.application import app


@app.command()
def segment(
    scans: Annotated[
        list[Path],
        typer.Argument(help="LAS, LAZ, PLY, PCD, E57, PTX, PTS or text; a tree in each."),
    ],
    out: Annotated[Path, typer.Option(help="Folder for NAME.csv, NAME.png and NAME.json.")],
    units: Annotated[
        str | None, typer.Option(help="m, cm, mm or ft.  [default: as the file states, or m]")
    ] = None,
    needles: Annotated[str, typer.Option(help="Is the tree in needle? auto, yes or no.")] = "auto",
    mass_kg_per_m: Annotated[
        float | None, typer.Option(help="Dry needle mass per metre of shoot.  [default: 0.02]")
    ] = None,
    area_m2_per_kg: Annotated[
        float | None, typer.Option(help="All-sided needle area per dry mass.  [default: 13.4]")
    ] = None,
    scale_to_repola: Annotated[
        bool, typer.Option("--scale-to-repola", help="Scale needle mass to Repola's equation.")
    ] = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Scans at a time.  [default: by cores and memory]")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the records as JSON.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results of other scans of the same name.")
    ] = False,
) -> None:
    """Turn laser scans into cylinders with needles."""
    # The libraries make a million lasting objects as they load, and little else is made.
    gc.set_threshold(200_000)
    # Its matrices are tiny, and idle threads would spin on the cores that the kernels want.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from calibrate.api.scans import segment_each
    from calibrate.formats.clouds.open3d_library import leave_out_web_viewer

    leave_out_web_viewer()
    given = {
        "mass_kg_per_m": mass_kg_per_m,
        "area_m2_per_kg": area_m2_per_kg,
        "scale_to_repola": scale_to_repola,
    }
    records = segment_each(
        scans,
        out,
        units=units,
        needles=needles,
        allometry={name: value for name, value in given.items() if value is not None},
        jobs=jobs,
        overwrite=overwrite,
    )
    gc.freeze()  # Nor need they be collected one by one at exit.
    errors = [record["error"] for record in records if "error" in record]
    if as_json:
        print(json.dumps(records, indent=2))
    else:
        for record in records:
            if "error" not in record:
                print(_summary(record, out))
    for error in errors:
        print(f"error: {error}", file=sys.stderr)
    if errors:
        raise typer.Exit(2)


def _summary(record: dict[str, Any], out: Path) -> str:
    values = record["measurements"] | record["quality"]

    def line(title: str, *parts: tuple[str, str]) -> str:
        known = [text.format(values[key]) for key, text in parts if values[key] is not None]
        return f"  {title:<8} {', '.join(known) or 'none'}"

    kind = " (simulated)" if values["simulated"] else ""
    return "\n".join(
        [
            f"{out / record['name']}.csv{kind}",
            line(
                "tree",
                ("height_m", "height {:.2f} m"),
                ("dbh_cm", "DBH {:.1f} cm"),
                ("crown_base_m", "crown base {:.2f} m"),
                ("volume_l", "volume {:.1f} L"),
                ("segments", "{:,} cylinders"),
            ),
            line(
                "needles",
                ("needle_area_m2", "{:.1f} m2"),
                ("needle_mass_kg", "{:.2f} kg"),
                ("repola_ratio", "shoot allometry over Repola's equation {:.2f}"),
            ),
            line(
                "fit",
                ("explained_share", "{:.1%} of points within 2 cm"),
                ("median_residual_mm", "median residual {:.1f} mm"),
            ),
            line(
                "guessed",
                ("bridged_length_m", "{:.1f} m bridged"),
                ("limited_radius_share", "radius held at a limit on {:.0%} of the length"),
            ),
        ]
    )


@app.command()
def scan(
    tree: Annotated[Path, typer.Argument(help="A tree in any format.")],
    out: Annotated[Path, typer.Option(help="The cloud: .laz, .las, .ply, .xyz, .txt or .csv.")],
    positions: Annotated[int, typer.Option(help="Scanners, evenly spaced round the stem.")] = 3,
    distance_m: Annotated[float, typer.Option(help="Their mean distance from it.")] = 4.0,
    step_deg: Annotated[float, typer.Option(help="Angle between neighbouring rays.")] = 0.04,
    noise_m: Annotated[float, typer.Option(help="Standard deviation of the range.")] = 0.002,
    needles: Annotated[bool, typer.Option(help="Scan the needles, or the bare wood.")] = True,
    ground: Annotated[bool, typer.Option("--ground", help="Add level ground.")] = False,
    seed: Annotated[int, typer.Option(help="For the positions, needles and noise.")] = 1,
) -> None:
    """Scan a tree with a virtual laser scanner."""
    points = calibrate.scan_tree(
        tree,
        out=out,
        positions=positions,
        distance_m=distance_m,
        step_deg=step_deg,
        noise_m=noise_m,
        needles=needles,
        ground=ground,
        seed=seed,
    )
    print(f"Simulated scan of {len(points):,} points. Written to {out}")
