"""Turning scans into trees, and trees into virtual scans."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.clouds import check_writable
from calibrate.formats.clouds.labelled import write_virtual_scan
from calibrate.formats.trees import read_tree
from calibrate.formats.units import LENGTH, per_base_unit
from calibrate.outputs import refuse_replacing
from calibrate.scan.pipeline import Segmentation, segment_file, segment_points
from calibrate.scan.plot.simulation import planted, scan_stand
from calibrate.scan.scanner import ScanSettings, virtual_scan
from calibrate.segmenting.scans import segment_into
from calibrate.segmenting.settings import Settings
from calibrate.tree.table import Tree


def segment(
    scan: str | Path | Floats,
    *,
    out: str | Path | None = None,
    units: str | None = None,
    needles: str = "auto",
    allometry: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Segmentation:
    """Turn a laser scan of one tree into cylinders.

    Parameters
    ----------
    scan
        A LAS, LAZ, PLY, PCD, E57, PTX, PTS or text file, or an (n, 3) array; z points up.
    out
        A folder for `NAME.csv`, `NAME.png` and `NAME.json`; only for a file.
    units
        Of the scan's coordinates; by default what the file states, or else metres.
    needles
        "auto" tells a tree in needle from a bare one; "yes" and "no" decide for it.
    allometry
        Any of `mass_kg_per_m`, `area_m2_per_kg` and `scale_to_repola`.
    overwrite
        Allow replacing the results of another scan of the same name.

    Returns
    -------
    Segmentation
        The cylinders as `tree`, and how far to trust them as `quality`.

    Examples
    --------
    >>> import calibrate
    >>> cloud = calibrate.scan_tree(calibrate.simulate(years=6).tree, step_deg=0.15)  # simulated
    >>> round(calibrate.measure(calibrate.segment(cloud).tree)["height_m"])
    2
    """
    settings = Settings.checked(units, needles, allometry)
    if not isinstance(scan, str | Path):
        points = checked_points(scan, units, out)
        return segment_points(points, needles=needles, allometry=settings.allometry)
    if out is None:
        return segment_file(scan, **settings._asdict())
    return segment_into(Path(scan), Path(out), Path(scan).stem, settings, overwrite)[0]


def checked_points(scan: Floats, units: str | None, out: str | Path | None) -> Floats:
    """The finite points of an array, in metres."""
    points = np.asarray(scan, dtype=float) / per_base_unit(units or "m", LENGTH, "scan")
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"scan: has shape {points.shape}; give one row of x, y, z per point")
    if out is not None:
        raise InputError("scan: an array has no name to save under; use write_tree")
    return points[np.isfinite(points).all(axis=1)]


def scan_tree(
    tree: Tree | str | Path | Sequence[Tree | str | Path],
    *,
    out: str | Path | None = None,
    positions: int = ScanSettings.positions,
    distance_m: float = ScanSettings.distance_m,
    step_deg: float = ScanSettings.step_deg,
    noise_m: float = ScanSettings.noise_m,
    needles: bool = True,
    ground: bool = False,
    seed: int = ScanSettings.seed,
    spacing_m: float | None = None,
    beam_m: float = ScanSettings.beam_m,
    dead_limbs: bool = False,
) -> Floats:
    """Scan a tree with a virtual terrestrial scanner, and return the (n, 3) simulated points.

    Parameters
    ----------
    tree
        A Tree, or a file in any tree format; a list of them makes a plot.
    out
        A .laz, .las, .ply, .xyz, .txt or .csv file, which is labelled as simulated.
    positions
        Scanners, evenly spaced round the stem; in a plot, one is in the middle.
    distance_m
        Their mean distance from it; they stand from 25% nearer to 25% farther.
    step_deg
        Angle between neighbouring rays.
    noise_m
        Standard deviation of the range.
    needles
        False scans the bare wood.
    ground
        Add level ground round the stem.
    seed
        Starts the random numbers.
    spacing_m
        Plant the trees in rough rows this far apart; else each stands where it is.
    beam_m
        The diameter of the beam at the tree.
    dead_limbs
        Keep bare limbs on the stem below the crown, as a pine in a forest does.

    Returns
    -------
    Floats
        The points. A plot's .laz or .las file also numbers each one's tree, in the column
        `true_tree`.

    Examples
    --------
    >>> import calibrate
    >>> pine = calibrate.simulate(years=5).tree
    >>> calibrate.scan_tree([pine, pine], spacing_m=2, step_deg=1).shape[1]
    3
    """
    settings = ScanSettings(
        positions, distance_m, step_deg, noise_m, needles, ground, seed, beam_m, dead_limbs
    )
    given = [tree] if isinstance(tree, Tree | str | Path) else tree
    if out is not None:
        refuse_replacing(Path(out), [Path(each) for each in given if not isinstance(each, Tree)])
        check_writable(Path(out))
    trees = [each if isinstance(each, Tree) else read_tree(Path(each)) for each in given]
    if not trees:
        raise InputError("scan: give at least one tree")
    if spacing_m is not None:
        trees = planted(trees, spacing_m, seed)
    if len(trees) == 1:
        points, true_tree = virtual_scan(trees[0], settings), None
    else:
        points, true_tree = scan_stand(trees, settings)
    if out is not None:
        write_virtual_scan(points, true_tree, Path(out))
    return points
