"""Telling the tree from the ground, and from the grass and shrubs that grow round its foot."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.notes import Note
from calibrate.scan.cloud.ground import Ground, height_above
from calibrate.scan.cloud.patches import Cover
from calibrate.scan.geometry.cylinder_fitting import OUTER_BANDS, band_m
from calibrate.scan.geometry.graphs import groups_of_cells
from calibrate.scan.geometry.neighbours import nearest_neighbours
from calibrate.scan.spoils import CROWN, THICKNESS
from calibrate.scan.stem.tracks import Track

# Whatever is this near the ground goes with it: a share of the tree's height, within limits.
_CLEARANCE_SHARE, _CLEARANCE_M = 0.025, (0.05, 0.5)
# Things are joined if they lie in neighbouring cubes of this side, and of so many spacings.
_CELL_SHARE, _CELL_M, _CELL_SPACINGS = 0.012, (0.03, 0.15), 2.5
_TOUCHING_CELLS = 2.0  # how near the bark a thing is when it touches the stem
_LOW_SHARE = 0.45  # of the tree's height; undergrowth ends below it

# A field layer, such as grass or heather
_LEAST_COVER = 0.15  # of the ground that was scanned
_HIGHEST_LAYER_M, _HIGHEST_LAYER_SHARE = 1.5, 0.3
_THINNED_SHARE = 0.35  # of its cover at the ground, to which it must fall for it to have a top
_THINNING = 0.8  # While each slice has less than this share of the one below, the layer goes on.

# A limb that hangs to the ground
_TIP_SHARE = 0.25  # of its cells may be down there
_JOINT_SHARE = 0.35  # of its height may touch the stem
_SLENDER_CELLS = 5.0  # cells in its cross-section, at most

_BARE_BOLE_CELLS = 3.0  # the height of the bare stem that parts undergrowth from a crown
_BARE_SHARE = 0.15  # of the undergrowth's patches per metre, that a bare stem may still have
_BROAD_FOOT_M2 = 0.3  # A crown that covers more of the ground may have other plants in it.

# A buttress
_SHEET = 0.8  # the least share of its patches that are on upright surfaces
_UPRIGHT_NORMAL = 0.5  # the most that a normal of such a surface rises
_FEWEST_ON_BUTTRESS = 100


class _Surroundings(NamedTuple):
    """The low patches outside the stem's bark."""

    places: Floats
    height_m: Floats  # above the ground, or else above the stem base
    outside_m: Floats  # the bark
    cell: Integers
    side_m: float  # of a cell
    rooted_m: float  # What reaches below this height may stand on the ground.


def find_undergrowth(
    cover: Cover, stem: Track, base: Floats, ground: Ground | None, noise_m: float
) -> tuple[Flags, Flags, list[Note]]:
    """Return which patches are left standing, which are on the lower stem, and the doubts."""
    patches = cover.patches
    tall_m = float(patches[:, 2].max() - base[2])
    clearance_m = float(np.clip(_CLEARANCE_SHARE * tall_m, *_CLEARANCE_M))
    side_m = max(float(np.clip(_CELL_SHARE * tall_m, *_CELL_M)), _CELL_SPACINGS * cover.spacing_m)
    height_m = patches[:, 2] - base[2] if ground is None else height_above(ground, cover)
    rows = np.flatnonzero(height_m < _LOW_SHARE * tall_m + _BARE_BOLE_CELLS * side_m)
    outside_m = _outside_bark_m(patches[rows], stem, base, noise_m)
    on_foot = np.zeros(len(patches), bool)
    on_foot[rows] = outside_m <= 0
    rows, outside_m = rows[outside_m > 0], outside_m[outside_m > 0]
    standing = np.ones(len(patches), bool)
    if ground is not None:
        clearance_m = _field_layer_m(patches[rows], height_m[rows], clearance_m, side_m, tall_m)
        standing = height_m > clearance_m
    rows, outside_m = rows[standing[rows]], outside_m[standing[rows]]
    # Bulges and second leaders beside the stem would join everything that touches it.
    beside, rows, outside_m = (
        rows[outside_m < side_m],
        rows[outside_m >= side_m],
        outside_m[outside_m >= side_m],
    )
    if not (height_m[rows] < clearance_m + side_m).any():
        return standing, on_foot, []
    cell, group = groups_of_cells(patches[rows], side_m)
    near = _Surroundings(
        patches[rows], height_m[rows], outside_m, cell, side_m, clearance_m + side_m
    )
    is_plant, on_stem = _other_plants(near, group, _LOW_SHARE * tall_m, ground is not None)
    standing[rows[is_plant]] = False
    if on_stem.any() and len(beside):
        gap_m = nearest_neighbours(near.places[on_stem], patches[beside], 1)[1][:, 0]
        standing[beside[gap_m < _TOUCHING_CELLS * side_m]] = False
    doubts = _buttress_doubts(cover.normals[rows[on_stem]], near.height_m[on_stem])
    if ground is not None:
        doubts += _tangle_doubts(near, ~is_plant)
    return standing, on_foot, doubts


def _other_plants(
    near: _Surroundings, group: Integers, highest_m: float, has_ground: bool
) -> tuple[Flags, Flags]:
    """The low groups that stand on the ground and are no limbs, and which touch the stem."""
    low = np.setdiff1d(group[near.height_m < near.rooted_m], group[near.height_m > highest_m])
    crown_m = np.sort(near.height_m[~np.isin(group, low)])
    by_group = np.argsort(group, kind="stable")
    is_plant, on_stem = np.zeros((2, len(group)), bool)
    for first, stop in np.searchsorted(group[by_group], [low, low + 1]).T:
        members = by_group[first:stop]
        touches = near.outside_m[members].min() < _TOUCHING_CELLS * near.side_m
        if touches and _hangs(near, members):
            continue
        if _is_under_bare_bole(near, members, crown_m) or (has_ground and not touches):
            is_plant[members], on_stem[members] = True, touches
    return is_plant, on_stem


def _outside_bark_m(places: Floats, stem: Track, base: Floats, noise_m: float) -> Floats:
    """How far each place is outside the stem's bark and its flare. Above the track, far."""
    line = np.vstack([base, stem.centre[stem.centre[:, 2] > base[2]]])
    levels = np.maximum.accumulate(line[:, 2])
    x, y = (np.interp(places[:, 2], levels, along) for along in line.T[:2])
    # A level cut through a leaning stem is an oval.
    sleeves_m = [r + OUTER_BANDS * band_m(r, noise_m) / 2 for r in stem.radius_m] / stem.axis[:, 2]
    sleeve_m = np.interp(places[:, 2], np.maximum.accumulate(stem.centre[:, 2]), sleeves_m)
    return np.hypot(places[:, 0] - x, places[:, 1] - y) - sleeve_m


def _field_layer_m(
    places: Floats, height_m: Floats, clearance_m: float, side_m: float, tall_m: float
) -> float:
    """The top of a layer that covers the ground and thins out upwards, or else the clearance."""
    slice_m = side_m / 2
    slices = int((min(_HIGHEST_LAYER_M, _HIGHEST_LAYER_SHARE * tall_m) - clearance_m) / slice_m)
    level = np.floor((height_m - clearance_m) / slice_m).clip(-1).astype(np.int64) + 1
    square = np.floor(places[:, :2] / side_m).astype(np.int64) @ [2**20, 1]
    low = level <= slices
    squares = np.bincount(np.unique(square[low] << 16 | level[low]) & 2**16 - 1, None, slices + 2)
    if slices < 2 or squares[1] <= _LEAST_COVER * squares[0]:
        return clearance_m
    thinned = np.flatnonzero(squares[1 : slices + 1] < _THINNED_SHARE * squares[1])
    if not len(thinned):
        return clearance_m
    top = int(thinned[0]) + 1
    while top < slices and squares[top + 1] < _THINNING * squares[top]:
        top += 1
    return clearance_m + (top - 1) * slice_m


def _hangs(near: _Surroundings, members: Integers) -> bool:
    """A limb meets the stem in one place and the ground with its tip, and is slender or hangs."""
    height_m = near.height_m[members]
    joint_m = height_m[near.outside_m[members] < _TOUCHING_CELLS * near.side_m]
    cells = len(np.unique(near.cell[members]))
    foot_cells = len(np.unique(near.cell[members[height_m < near.rooted_m]]))
    span_m = max(_JOINT_SHARE * float(np.ptp(height_m)), 2 * near.side_m)
    length_cells = np.linalg.norm(np.ptp(near.places[members], axis=0)) / near.side_m
    is_slender = cells < _SLENDER_CELLS * length_cells
    is_long = np.ptp(near.outside_m[members]) > _BARE_BOLE_CELLS * near.side_m
    is_borne = joint_m.max() > height_m.max() - span_m and foot_cells < _TIP_SHARE * cells
    return bool(np.ptp(joint_m) < span_m and is_long and (is_slender or is_borne))


def _is_under_bare_bole(near: _Surroundings, members: Integers, crown_m: Floats) -> bool:
    """`crown_m` are the sorted heights of the patches that cannot be undergrowth."""
    height_m, bole_m = near.height_m[members], _BARE_BOLE_CELLS * near.side_m
    first, stop = np.searchsorted(crown_m, [height_m.max(), height_m.max() + bole_m])
    own_per_m = len(members) / max(float(np.ptp(height_m)), near.side_m)
    return bool((stop - first) / bole_m < _BARE_SHARE * own_per_m)


def _buttress_doubts(normals: Floats, height_m: Floats) -> list[Note]:
    """Of what was removed from the stem's foot, plants face every way and a buttress sideways."""
    if len(normals) < _FEWEST_ON_BUTTRESS or (abs(normals[:, 2]) < _UPRIGHT_NORMAL).mean() < _SHEET:
        return []
    message = (
        f"the stem has buttresses up to {height_m.max():.1f} m, which cylinders cannot follow; "
        "they were left out, so the volume is too low and the diameter there is that of the core"
    )
    return [Note("buttresses", message, spoils=THICKNESS)]


def _tangle_doubts(near: _Surroundings, kept: Flags) -> list[Note]:
    foot = near.places[kept & (near.height_m < near.rooted_m), :2]
    area_m2 = len(np.unique(np.floor(foot / near.side_m) @ [2**20, 1])) * near.side_m**2
    message = (
        f"the crown meets the ground or the plants on it over {area_m2:.1f} m2, where "
        "undergrowth cannot be told from limbs; check the picture, and cut other plants away"
    )
    doubt = Note("crown-meets-undergrowth", message, spoils=CROWN)
    return [doubt] if area_m2 > _BROAD_FOOT_M2 else []
