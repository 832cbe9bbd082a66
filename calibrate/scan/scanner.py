"""A virtual terrestrial laser scanner, for scans whose true tree is known."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.errors import InputError
from calibrate.formats.clouds.open3d_library import load_open3d
from calibrate.scan.dead_limbs import with_dead_limbs
from calibrate.tree.table import Tree

Mesh = tuple[Floats, Integers]  # vertices and triangles

SCANNER_HEIGHT_M = 1.5

_RAY_LIMIT = 2_000_000_000
_SIDES = 16
_NEEDLE_LENGTH_M = 0.03
_NEEDLE_WIDTH_M = 0.0015
_NEEDLE_ANGLE_RAD = 0.65
_NEEDLE_LIMIT = 3_000_000  # Beyond it needles widen, which keeps their area.
_GROUND_HALF_WIDTH_M = 1.5
_RAYS_AT_ONCE = 1_000_000
_BEAM_RAY_SHARE = 0.4  # of the diameter, from the middle; the five rays then have a disc's spread
_PULSE_M = 0.05  # Echoes closer together than this merge.
_DISTANCE_SHARES = (0.75, 1.25)  # of the mean, from the nearest scanner to the farthest


@dataclass(frozen=True)
class ScanSettings:
    """The defaults are the set-up of Sievänen et al. (2018).

    Attributes
    ----------
    positions : scanners, evenly spaced round the stem
    distance_m : their mean distance from it; they stand from 25% nearer to 25% farther
    step_deg : angle between neighbouring rays
    noise_m : standard deviation of the range
    needles : whether the tree's needles are there to be hit
    ground : whether level ground surrounds the stem
    beam_m : the diameter of the beam at the tree; a wide one thickens twigs and blurs edges
    dead_limbs : whether bare limbs stay on the stem below the crown
    """

    positions: int = 3
    distance_m: float = 4.0
    step_deg: float = 0.04
    noise_m: float = 0.002
    needles: bool = True
    ground: bool = False
    seed: int = 1
    beam_m: float = 0.0
    dead_limbs: bool = False

    def __post_init__(self) -> None:
        ranges = {
            "positions": (1, 100),
            "distance_m": (0.1, 1000),
            "step_deg": (0.001, 5),
            "noise_m": (0, 0.1),
            "beam_m": (0, 0.1),
            "seed": (0, 2**63),
        }
        for name, (lowest, highest) in ranges.items():
            if not lowest <= getattr(self, name) <= highest:
                raise InputError(
                    f"scan: {name} is {getattr(self, name)}, "
                    f"but it must be from {lowest} to {highest}"
                )


DEFAULT_SETTINGS = ScanSettings()


def virtual_scan(tree: Tree, settings: ScanSettings = DEFAULT_SETTINGS) -> Floats:
    """Return the (n, 3) first returns from every position, in the tree's coordinates."""
    random = np.random.default_rng(settings.seed)
    # Rays are cast in single precision, so the scene is built round the stem base.
    meshes = tree_meshes(tree, tree.start[0], settings, random)
    if settings.ground:
        meshes.append(ground_mesh(np.full(2, _GROUND_HALF_WIDTH_M), np.zeros(3)))
    outline = np.concatenate([vertices for vertices, _ in meshes])
    origins = _origins(settings, random)
    sweeps = [_sweep(outline - origin, settings.step_deg, random) for origin in origins]
    check_ray_count(sum(len(azimuths) * len(elevations) for azimuths, elevations in sweeps))
    scene = load_open3d().t.geometry.RaycastingScene()
    for mesh in meshes:
        add_mesh(scene, mesh)
    points = np.concatenate(
        [
            origin + offsets
            for origin, sweep in zip(origins, sweeps, strict=True)
            for offsets, _ in echoes(scene, origin, *sweep, settings, random)
        ]
    )
    if not len(points):
        raise InputError("scan: no ray met the tree; use a finer step or stand nearer")
    return points + tree.start[0]


def check_ray_count(count: int) -> None:
    if count > _RAY_LIMIT:
        raise InputError(
            f"scan: {count:,} rays is over the limit of {_RAY_LIMIT:,}; widen the step"
        )


def add_mesh(scene: Any, mesh: Mesh) -> None:
    scene.add_triangles(mesh[0].astype(np.float32), mesh[1].astype(np.uint32))


def echoes(
    scene: Any,
    origin: Floats,
    azimuths: Floats,
    elevations: Floats,
    settings: ScanSettings,
    random: np.random.Generator,
) -> Iterator[tuple[Floats, Integers]]:
    """In batches, each return's offset from the scanner, and the mesh that its middle ray met."""

    def cast(rays: Floats) -> Any:
        return scene.cast_rays(load_open3d().core.Tensor.from_numpy(rays))

    for rays in _rays_from(origin, azimuths, elevations):
        answer = cast(rays)
        range_m = answer["t_hit"].numpy()
        if settings.beam_m:
            edges = _beam_edges(rays, settings.beam_m)
            table_m = np.array([range_m, *(cast(edge)["t_hit"].numpy() for edge in edges)])
            range_m = table_m.mean(axis=0, where=table_m <= table_m.min(axis=0) + _PULSE_M)
        hit = np.isfinite(range_m)
        noisy_m = range_m[hit] + random.normal(0, settings.noise_m, hit.sum())
        yield rays[hit, 3:] * noisy_m[:, None], answer["geometry_ids"].numpy()[hit]


def _beam_edges(rays: Floats, beam_m: float) -> Iterator[Floats]:
    """A wide beam is five parallel rays: one in the middle, and these.

    It returns if any does, from the mean range of those that end within one pulse of the nearest,
    which puts points in the air at the edges of things.
    """
    aside = rays.copy()
    level = np.cross(rays[:, 3:], (0, 0, 1))
    level /= np.linalg.norm(level, axis=1, keepdims=True) + 1e-12
    for way in (level, np.cross(level, rays[:, 3:])):
        for side in (-1, 1):
            aside[:, :3] = rays[:, :3] + side * _BEAM_RAY_SHARE * beam_m * way
            yield aside


def _origins(settings: ScanSettings, random: np.random.Generator) -> Floats:
    count = settings.positions
    azimuth = 2 * np.pi * (random.random() + np.arange(count) / count)
    distance_m = settings.distance_m * (np.linspace(*_DISTANCE_SHARES, count) if count > 1 else 1)
    height_m = np.full(count, SCANNER_HEIGHT_M)
    return np.column_stack([distance_m * np.cos(azimuth), distance_m * np.sin(azimuth), height_m])


def _sweep(outline: Floats, step_deg: float, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The azimuths and elevations that cover vertices given from the scanner."""
    step = math.radians(step_deg)
    ahead = math.atan2(outline[0, 1], outline[0, 0])
    azimuth = (np.arctan2(outline[:, 1], outline[:, 0]) - ahead + np.pi) % (2 * np.pi) - np.pi
    elevation = np.arctan2(outline[:, 2], np.hypot(outline[:, 0], outline[:, 1]))
    return (
        ahead + np.arange(azimuth.min() - step * random.random(), azimuth.max() + step, step),
        np.arange(elevation.min() - step * random.random(), elevation.max() + step, step),
    )


def _rays_from(origin: Floats, azimuths: Floats, elevations: Floats) -> Iterator[Floats]:
    columns = max(1, _RAYS_AT_ONCE // len(elevations))
    for first in range(0, len(azimuths), columns):
        azimuth = azimuths[first : first + columns, None]
        rays = np.empty((len(azimuth), len(elevations), 6), np.float32)
        rays[..., :3] = origin
        rays[..., 3] = np.cos(azimuth) * np.cos(elevations)
        rays[..., 4] = np.sin(azimuth) * np.cos(elevations)
        rays[..., 5] = np.sin(elevations)
        yield rays.reshape(-1, 6)


def _radial(axis: Floats, angle: Floats) -> Floats:
    """Unit vectors across each axis, turned round it by an angle."""
    across = np.cross(axis, np.eye(3)[np.abs(axis).argmin(axis=-1)])
    across /= np.linalg.norm(across, axis=-1, keepdims=True)
    return across * np.cos(angle)[..., None] + np.cross(axis, across) * np.sin(angle)[..., None]


def tree_meshes(
    tree: Tree, origin: Floats, settings: ScanSettings, random: np.random.Generator
) -> list[Mesh]:
    """What there is of a tree for rays to meet, in coordinates that start at `origin`."""
    tree = with_dead_limbs(tree, random) if settings.dead_limbs else tree
    meshes = [_wood_mesh(tree, tree.start - origin)]
    if settings.needles and (tree.needle_area_m2 > 0).any():
        meshes.append(_needle_mesh(tree, tree.start - origin, random))
    return meshes


def _wood_mesh(tree: Tree, start: Floats) -> Mesh:
    """Prisms closed at the tip, with the cross-section area of their cylinders."""
    turn = 2 * np.pi / _SIDES
    radius_m = tree.radius_m * math.sqrt(turn / math.sin(turn))
    ring = _radial(tree.axis[:, None], turn * np.arange(_SIDES)) * radius_m[:, None, None]
    end = start + tree.axis * tree.length_m[:, None]
    vertices = np.concatenate([start[:, None] + ring, end[:, None] + ring, end[:, None]], axis=1)
    side = np.arange(_SIDES)
    following = (side + 1) % _SIDES
    prism = np.concatenate(
        [
            np.column_stack([side, following, side + _SIDES]),
            np.column_stack([following, following + _SIDES, side + _SIDES]),
            np.column_stack([side + _SIDES, following + _SIDES, np.full(_SIDES, 2 * _SIDES)]),
        ]
    )
    triangles = prism + vertices.shape[1] * np.arange(len(tree))[:, None, None]
    return vertices.reshape(-1, 3), triangles.reshape(-1, 3)


def _needle_mesh(tree: Tree, start: Floats, random: np.random.Generator) -> Mesh:
    """One flat triangle per needle.

    Its two sides together have the needle's all-sided area, so that on average it casts the
    same shadow as any convex needle of that area.
    """
    area_m2 = np.nan_to_num(tree.needle_area_m2)
    needle_m2 = max(2 * _NEEDLE_LENGTH_M * _NEEDLE_WIDTH_M, area_m2.sum() / _NEEDLE_LIMIT)
    shoot = np.repeat(np.arange(len(tree)), np.ceil(area_m2 / needle_m2).astype(int))
    along, round_shoot, roll = random.random((3, len(shoot)))
    axis = tree.axis[shoot]
    outward = _radial(axis, 2 * np.pi * round_shoot)
    base = start[shoot] + axis * (along * tree.length_m[shoot])[:, None]
    base += outward * tree.radius_m[shoot, None]
    direction = axis * math.cos(_NEEDLE_ANGLE_RAD) + outward * math.sin(_NEEDLE_ANGLE_RAD)
    half_base = _radial(direction, 2 * np.pi * roll) * needle_m2 / (2 * _NEEDLE_LENGTH_M)
    tip = base + direction * _NEEDLE_LENGTH_M
    # Half point inwards, so that area is spread evenly along the needles.
    inwards = (np.arange(len(shoot)) % 2 == 0)[:, None]
    wide, narrow = np.where(inwards, tip, base), np.where(inwards, base, tip)
    vertices = np.stack([wide - half_base, wide + half_base, narrow], axis=1).reshape(-1, 3)
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def ground_mesh(half_widths_m: Floats, plane: Floats) -> Mesh:
    corners = half_widths_m * [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    return on_plane(corners, plane), np.array([[0, 1, 2], [0, 2, 3]])


def on_plane(places: Floats, plane: Floats) -> Floats:
    """`plane` holds the slopes along x and y, and the height at the origin."""
    return np.column_stack([places, places @ plane[:2] + plane[2]])
