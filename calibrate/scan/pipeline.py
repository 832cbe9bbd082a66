"""From a point cloud to a tree of internodes with needles."""

from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from calibrate.arrays import Floats
from calibrate.errors import InputError, unknown_name, warn
from calibrate.formats.clouds import is_simulated, read_cloud
from calibrate.scan.allometry import DEFAULT_ALLOMETRY, ShootAllometry, clothe, repola_ratio
from calibrate.scan.branches import grow_skeleton
from calibrate.scan.checks import find_doubts
from calibrate.scan.cover import cover_cloud
from calibrate.scan.grid import build_grid
from calibrate.scan.internodes import join_stations
from calibrate.scan.quality import fit_to_cloud
from calibrate.scan.sections import measure_sections
from calibrate.scan.stem import find_stem
from calibrate.scan.wood import shape_wood
from calibrate.tree.table import Tree

NEEDLE_CHOICES = ("auto", "yes", "no")
_PREVIEW_POINTS = 150_000


@dataclass(frozen=True)
class Segmentation:
    """A tree made from a scan.

    Attributes
    ----------
    tree : the cylinders, in the cloud's coordinates and in metres
    quality : how far to trust them; ready for JSON
    preview : an even share of the cloud, enough for a picture
    """

    tree: Tree
    quality: dict[str, Any]
    preview: Floats = field(repr=False)


def check_needles(needles: str) -> None:
    if needles not in NEEDLE_CHOICES:
        raise InputError(unknown_name("choice of needles", str(needles), NEEDLE_CHOICES))


def segment_file(
    path: str | PathLike[str],
    *,
    units: str | None = None,
    needles: str = "auto",
    allometry: ShootAllometry = DEFAULT_ALLOMETRY,
) -> Segmentation:
    check_needles(needles)
    points = read_cloud(path, units)
    result = segment_points(points, needles=needles, allometry=allometry, source=str(path))
    result.quality["simulated"] = is_simulated(Path(path))
    return result


def segment_points(
    points: Floats,
    *,
    needles: str = "auto",
    allometry: ShootAllometry = DEFAULT_ALLOMETRY,
    source: str = "cloud",
) -> Segmentation:
    """Segment (n, 3) finite points in metres. `source` names them in messages."""
    check_needles(needles)
    cover = cover_cloud(points, source)
    trunk = find_stem(cover, build_grid(cover.patches, 4 * cover.spacing_m), source)
    step_m = trunk.step_m
    skeleton, unreached = grow_skeleton(cover, trunk)
    sections = measure_sections(skeleton, build_grid(cover.sample, step_m), step_m)
    wood = shape_wood(skeleton, sections, step_m, needles)
    internodes = join_stations(skeleton, wood, step_m)
    tree = replace(internodes.tree, start=internodes.tree.start + cover.origin)
    if internodes.foliated_m.any():
        tree = clothe(tree, internodes.foliated_m, allometry)
    explained, median_m = fit_to_cloud(points, tree)
    standing = cover.patches[trunk.standing]
    signs = find_doubts(internodes, wood.outgrown_m, standing, unreached, step_m)
    doubts = trunk.doubts + signs + wood.foliage.doubts  # the gravest first
    for doubt in doubts:
        warn(f"{source}: {doubt.message}")
    quality = {
        "points": len(points),
        "simulated": False,
        "spacing_mm": 1000 * cover.spacing_m,
        "ground_removed": trunk.ground is not None,
        "explained_share": explained,
        "median_residual_mm": None if median_m is None else 1000 * median_m,
        "unreached_share": unreached,
        "bridged_length_m": internodes.bridged_m,
        "limited_radius_share": internodes.limited_share,
        "foliated_length_m": float(internodes.foliated_m.sum()),
        "repola_ratio": repola_ratio(tree, internodes.foliated_m, allometry),
        "warnings": [doubt.message for doubt in doubts],
        "doubts": [{"message": message, "spoils": list(spoils)} for message, spoils in doubts],
    }
    return Segmentation(tree, quality, points[:: len(points) // _PREVIEW_POINTS + 1].copy())
