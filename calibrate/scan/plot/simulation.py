"""A virtual scan of several trees that hide each other, with the true tree of every point."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.errors import InputError
from calibrate.formats.clouds.open3d_library import load_open3d
from calibrate.scan.scanner import (
    SCANNER_HEIGHT_M,
    ScanSettings,
    add_mesh,
    check_ray_count,
    echoes,
    ground_mesh,
    on_plane,
    tree_meshes,
)
from calibrate.tree.table import Tree

_SPACINGS_M = (0.1, 100.0)
_OFF_THE_ROW = 0.2  # of the spacing: how far a tree may stand from its place in the row
_GROUND_MARGIN_M = 1.5
_RING_SHARE = 0.45  # of the plot's width: how far the outer scanners stand from the middle one
_STAND_OFF_M, _PLACES_TRIED = 0.7, 12  # A scanner moves up to this far, to be clear of the stems.
_LOWEST_DEG = -60  # A scanner does not see the ground under its own tripod.


def planted(trees: Sequence[Tree], spacing_m: float, seed: int) -> list[Tree]:
    """Stand trees in rough rows on level ground, each turned at random."""
    if not _SPACINGS_M[0] <= spacing_m <= _SPACINGS_M[1]:
        raise InputError(
            "scan: spacing_m is {}, but it must be from {} to {}".format(spacing_m, *_SPACINGS_M)
        )
    random = np.random.default_rng(seed)
    in_a_row = math.ceil(math.sqrt(len(trees)))
    stand = []
    for number, tree in enumerate(trees):
        place = np.add(divmod(number, in_a_row), 0.5) + random.uniform(-1, 1, 2) * _OFF_THE_ROW
        angle = random.uniform(0, 2 * math.pi)
        cos, sin = math.cos(angle), math.sin(angle)
        turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        start = (tree.start - tree.start[0]) @ turn + [*(spacing_m * place), 0]
        stand.append(replace(tree, start=start, axis=tree.axis @ turn))
    return stand


def scan_stand(trees: Sequence[Tree], settings: ScanSettings) -> tuple[Floats, Integers]:
    """The first returns, and the number of the tree that each is on, from 1; 0 on the ground."""
    feet = np.array([tree.start[0] for tree in trees])
    if len(np.unique(feet, axis=0)) < len(feet):
        raise InputError("scan: some trees stand on the same spot; give a spacing to plant them")
    if settings.beam_m:
        raise InputError(
            "scan: a wide beam is simulated for one tree only; leave it out for a plot"
        )
    step = math.radians(settings.step_deg)
    azimuths = np.arange(0, 2 * math.pi, step)
    elevations = np.radians(np.arange(_LOWEST_DEG, 90, settings.step_deg))
    check_ray_count(settings.positions * len(azimuths) * len(elevations))

    random = np.random.default_rng(settings.seed)
    # Rays are cast in single precision, so the scene is built round the middle of the plot.
    middle = (feet.min(axis=0) + feet.max(axis=0)) / 2
    feet = feet - middle
    plane = np.linalg.lstsq(np.column_stack([feet[:, :2], np.ones(len(feet))]), feet[:, 2])[0]
    scene, owners = load_open3d().t.geometry.RaycastingScene(), []
    for number, tree in enumerate(trees, 1):
        for mesh in tree_meshes(tree, middle, settings, random):
            add_mesh(scene, mesh)
            owners.append(number)
    if settings.ground:
        add_mesh(scene, ground_mesh(feet.max(axis=0)[:2] + _GROUND_MARGIN_M, plane))
        owners.append(0)

    points, met = [], []
    for origin in on_plane(_places(feet, settings.positions, random), plane):
        origin[2] += SCANNER_HEIGHT_M
        turned = azimuths + step * random.random()
        for offsets, meshes in echoes(scene, origin, turned, elevations, settings, random):
            points.append(middle + origin + offsets)
            met.append(meshes)
    if not sum(map(len, points)):
        raise InputError("scan: no ray met a tree; use a finer step")
    return np.concatenate(points), np.array(owners)[np.concatenate(met)]


def _places(feet: Floats, count: int, random: np.random.Generator) -> Floats:
    """One scanner in the middle of the plot and the others round it."""
    angle = 2 * np.pi * (random.random() + np.arange(count - 1) / max(count - 1, 1))
    ring_m = _RING_SHARE * (np.ptp(feet[:, :2], axis=0) + 2 * _GROUND_MARGIN_M)
    places = np.vstack([[0, 0], ring_m * np.column_stack([np.cos(angle), np.sin(angle)])])
    tried = places[:, None] + random.uniform(-1, 1, (count, _PLACES_TRIED, 2)) * _STAND_OFF_M
    clear_m = np.linalg.norm(tried[:, :, None] - feet[:, :2], axis=-1).min(axis=-1)
    return tried[np.arange(count), clear_m.argmax(axis=1)]
