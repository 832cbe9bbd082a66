"""The ground under a plot, from the lowest voxel in each square of a map."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial import ConvexHull

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import kernel

_CELL_M = 0.5  # Wide enough that some ray reaches the soil between the plants.
_STEEPEST_SLOPE = 1.5  # of a whole plot: 56 degrees
_STEEPEST_HUMP = 0.4  # against the slope of the plot; smooth ground is followed beyond it
_STEEPEST_BETWEEN_FEET = 0.15  # the same, where only the feet of the stems show the ground
_ROUGHNESS_M = 0.08  # Soil and litter keep this near a plane over 1.5 m. Crowns do not.
_PIT_DEPTH_M = 0.5  # What lies this far below its surroundings is a false echo, or a stem's foot.
_FOOT_LAYER_M, _FOOT_LAYERS, _FOOT_FILLED = 0.125, 8, 5  # A foot fills most of the metre above it.
_LEAST_GROUND_SHARE = 0.2  # of the occupied squares; with less, the ground has been removed


class Terrain(NamedTuple):
    """A tilted plane, and how far the ground is above it in the middle of each square."""

    slope: Floats
    relief_m: Floats
    is_seen: bool  # False if the ground was removed, so that it is guessed from what is lowest

    def level_m(self, places: Floats) -> Floats:
        """The z of the ground under (n, 2) or (n, 3) places."""
        cells = places[:, :2].T / _CELL_M - 0.5
        relief_m = ndimage.map_coordinates(self.relief_m, cells, order=1, mode="nearest")
        return relief_m + _plane_m(places, self.slope)


def find_terrain(centres: Floats) -> Terrain:
    floor_m = _floor_m(centres, np.zeros(2))
    slope = _supporting_slope(floor_m)
    floor_m = _floor_m(centres, slope)
    smooth = _are_smooth(floor_m)
    low = _under_cones(floor_m, _STEEPEST_HUMP)
    sheets = ndimage.label(smooth, np.ones((3, 3)))[0]
    ground = smooth & np.isin(sheets, sheets[low & smooth])
    is_seen = bool(ground.sum() > _LEAST_GROUND_SHARE * np.isfinite(floor_m).sum())
    if not is_seen:
        feet = _under_cones(floor_m, _STEEPEST_BETWEEN_FEET)
        return Terrain(slope, _filled(floor_m, feet), is_seen)
    # Rough squares count unless they stand out of the smooth ground, as logs and shrubs do.
    ground |= low & (floor_m < _filled(floor_m, ground) + 2 * _ROUGHNESS_M)
    return Terrain(slope, _filled(floor_m, ground), is_seen)


def terrain_through(feet: Floats, guess: Terrain) -> Terrain:
    """Where the ground was removed, let it pass through the feet of the stems."""
    floor_m = np.full(guess.relief_m.shape, np.inf)
    cells = (feet[:, :2] / _CELL_M).astype(np.int64).clip(0, np.subtract(floor_m.shape, 1))
    np.minimum.at(floor_m, tuple(cells.T), feet[:, 2] - _plane_m(feet, guess.slope))
    return guess._replace(relief_m=_filled(floor_m, np.isfinite(floor_m)))


def _plane_m(places: Floats, slope: Floats) -> Floats:
    return places[:, 0] * slope[0] + places[:, 1] * slope[1]


def _floor_m(centres: Floats, slope: Floats) -> Floats:
    """The lowest height above a plane in each square; infinite if it is empty or a false echo."""
    shape = [int(centres[:, k].max() / _CELL_M) + 1 for k in range(2)]
    floor_m, layers = np.full(shape, np.inf), np.zeros(shape, np.int64)
    _find_lowest(centres, centres[:, 2] - _plane_m(centres, slope), floor_m, layers)
    around = np.sort(_windows(floor_m, 5), axis=-1)
    quartile = np.isfinite(around).sum(axis=-1, keepdims=True) // 4
    usual_m = np.take_along_axis(around, quartile.clip(1), axis=-1)[..., 0]
    is_pit = (floor_m < usual_m - _PIT_DEPTH_M) & (np.bitwise_count(layers) < _FOOT_FILLED)
    return floor_m if is_pit[np.isfinite(floor_m)].all() else np.where(is_pit, np.inf, floor_m)


@kernel
def _find_lowest(centres: Floats, height_m: Floats, floor_m: Floats, layers: Integers) -> None:
    """The lowest height in each square, and a bit for each filled layer just above that."""
    for i in range(len(centres)):
        cell = int(centres[i, 0] / _CELL_M), int(centres[i, 1] / _CELL_M)
        floor_m[cell] = min(floor_m[cell], height_m[i])
    for i in range(len(centres)):
        cell = int(centres[i, 0] / _CELL_M), int(centres[i, 1] / _CELL_M)
        layer = int((height_m[i] - floor_m[cell]) / _FOOT_LAYER_M)
        if layer < _FOOT_LAYERS:
            layers[cell] |= 1 << layer


def _windows(floor_m: Floats, width: int) -> Floats:
    padded = np.pad(floor_m, width // 2, constant_values=np.inf)
    return sliding_window_view(padded, (width, width)).reshape(*floor_m.shape, -1)


def _supporting_slope(floor_m: Floats) -> Floats:
    """The slope of the plane that the middle of the plot would rest on."""
    known = np.isfinite(floor_m)
    places = np.column_stack([np.argwhere(known) * _CELL_M, floor_m[known]])
    middle = places.mean(axis=0)
    # A lid far above keeps the hull solid, even for a level plot or one row of squares.
    lid = middle + np.array([[1, 0, 1000], [0, 1, 1000], [-1, -1, 1000]])
    faces = ConvexHull(np.vstack([places, lid])).equations
    faces = faces[-faces[:, 2] * _STEEPEST_SLOPE > np.hypot(faces[:, 0], faces[:, 1])]
    if not len(faces):
        return np.zeros(2)
    planes = -faces / faces[:, 2:3]
    return planes[np.argmax(_plane_m(planes, middle) + planes[:, 3]), :2]


def _are_smooth(floor_m: Floats) -> Flags:
    """The squares that lie midway between their neighbours, in most directions."""
    around = _windows(floor_m, 3)
    with np.errstate(invalid="ignore"):
        bend_m = abs((around[..., :4] + around[..., :4:-1]) / 2 - floor_m[..., None])
    return (bend_m < _ROUGHNESS_M).sum(axis=-1) >= 3


def _under_cones(floor_m: Floats, slope: float) -> Flags:
    """The squares from which no other lies steeply downhill (Vosselman 2000)."""
    return floor_m <= _cones_m(floor_m, slope * _CELL_M) + _ROUGHNESS_M


@kernel
def _cones_m(floor_m: Floats, rise_m: float) -> Floats:
    """The lowest of the upward cones that stand on all squares, by a sweep each way."""
    cones_m = floor_m.copy()
    rows, columns = cones_m.shape
    for way in (1, -1):
        for i in range(rows) if way > 0 else range(rows - 1, -1, -1):
            for j in range(columns) if way > 0 else range(columns - 1, -1, -1):
                for back, aside in ((1, 1), (1, 0), (1, -1), (0, 1)):
                    x, y = i - way * back, j - way * aside
                    if 0 <= x < rows and 0 <= y < columns:
                        reached_m = cones_m[x, y] + rise_m * np.hypot(back, aside)
                        cones_m[i, j] = min(cones_m[i, j], reached_m)
    return cones_m


def _filled(floor_m: Floats, known: Flags) -> Floats:
    """Give each unknown square the height of the nearest known one, and smooth the steps."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    relief_m = floor_m[tuple(nearest)]
    for _ in range(10):
        relief_m = np.where(known, relief_m, ndimage.uniform_filter(relief_m, 3, mode="nearest"))
    return relief_m
