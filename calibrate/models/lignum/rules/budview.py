"""BUDVIEW: fewer buds where needles fill the cone ahead (Sievänen et al. 2018, Eq. 11)."""

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels import lanes
from calibrate.kernels.compiling import kernel
from calibrate.models.lignum.curves import interpolate_all
from calibrate.models.lignum.pine import Pine
from calibrate.models.lignum.rules.rule import Rule
from calibrate.models.lignum.segments import (
    Segments,
    Vector,
    foliage_box,
    needle_area_m2,
    point_at,
    tip,
)
from calibrate.models.lignum.shoots import load_vector
from calibrate.models.protocol import Parameter

CELL_M = 0.05
REACH_M = 0.5
_REACH = round(REACH_M / CELL_M)
_BIN = 8  # Cells along the side of a bin.
_POINTS = 5

# fmt: off
_PARAMETERS = (
    Parameter("crowding_onset", 1.39225, (0.3, 3), limits=(0, 100), symbol="p19", unit="m2/m3",
              curve="crowding_response", description="needle area density at which buds are lost"),
    Parameter("crowding_knee", 4.76539, (3.1, 6), limits=(0, 100), symbol="p20", unit="m2/m3",
              curve="crowding_response", description="density at the bend of the curve"),
    Parameter("crowding_limit", 9.10513, (6.1, 12), limits=(0, 100), symbol="p21", unit="m2/m3",
              curve="crowding_response", description="density at which no bud is left"),
    Parameter("cone_angle", 1.4, (0.7, 2.1), limits=(0.01, np.pi), symbol="alpha", unit="rad",
              description="full opening of a bud's cone of view"),
    Parameter("bud_share_at_knee", 0.346, limits=(0, 1), unit="-",
              curve="crowding_response", description="share of buds left at the bend"),
)
# fmt: on


@kernel
def _binned_needles(segments: Segments) -> tuple[Floats, Integers, Integers, Vector]:
    """Five points of each shoot, moved to the centres of their cells and sorted into bins.

    Returns rows x, y, z (in cells) and area; where each bin starts; the bins along each axis;
    and the grid's origin in metres.
    """
    low, high = foliage_box(segments)
    origin = low[0] - CELL_M, low[1] - CELL_M, low[2] - CELL_M
    bins = np.array([int((high[k] - origin[k]) / CELL_M + 1) // _BIN + 1 for k in range(3)])
    columns, rows = bins[0], bins[1]
    starts = np.zeros(bins.prod() + 2, np.uint32)
    found = np.empty((_POINTS * len(segments), 4), np.uint32)
    areas_m2 = np.empty(len(found), np.float32)
    count = 0
    for i in range(len(segments)):
        segment = segments[i]
        if segment.needles_kgC > 0:
            for point in range(1, _POINTS + 1):
                position = point_at(segment, segment.length_m * (point / (_POINTS + 1)))
                x = np.uint32((position[0] - origin[0]) * (1 / CELL_M))
                y = np.uint32((position[1] - origin[1]) * (1 / CELL_M))
                z = np.uint32((position[2] - origin[2]) * (1 / CELL_M))
                place = np.uint32((z // _BIN * rows + y // _BIN) * columns + x // _BIN)
                found[count, 0], found[count, 1], found[count, 2], found[count, 3] = x, y, z, place
                areas_m2[count] = needle_area_m2(segment) * (1 / _POINTS)
                starts[place + 2] += 1
                count += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    points = np.zeros((4, count + lanes.WIDTH), np.float32)
    for i in range(count):
        column = starts[found[i, 3] + 1]
        starts[found[i, 3] + 1] += 1
        for k in range(3):
            points[k, column] = np.float32(found[i, k]) + np.float32(0.5)
        points[3, column] = areas_m2[i]
    return points, starts, bins, origin


@kernel
def density_in_view(segments: Segments, asked: Flags, cone_angle: float) -> Floats:
    """Needle area density in the spherical sector ahead of each of the last `len(asked)` tips."""
    points, starts, bins, origin = _binned_needles(segments)
    cosine, sine = np.cos(cone_angle / 2), np.sin(cone_angle / 2)
    volume_m3 = 2 * np.pi / 3 * REACH_M**3 * (1 - cosine)
    scratch = np.arange(lanes.WIDTH).astype(np.float32).reshape(1, lanes.WIDTH)
    lane = lanes.load(scratch, 0, 0)
    densities, span = np.zeros(len(asked)), np.empty((3, 2), np.int64)
    for i in range(len(asked)):
        if not asked[i]:
            continue
        shoot = segments[len(segments) - len(asked) + i]
        end, axis = tip(shoot), shoot.heading
        apex = (
            (end[0] - origin[0]) / CELL_M,
            (end[1] - origin[1]) / CELL_M,
            (end[2] - origin[2]) / CELL_M,
        )
        for k in range(3):  # The bins that the sector's box touches.
            rim = sine * np.sqrt(max(1 - axis[k] ** 2, 0.0))
            back = -1.0 if -axis[k] >= cosine else min(axis[k] * cosine - rim, 0.0)
            ahead = 1.0 if axis[k] >= cosine else max(axis[k] * cosine + rim, 0.0)
            span[k, 0] = min(max(int(apex[k] + _REACH * back) // _BIN, 0), bins[k] - 1)
            span[k, 1] = min(max(int(apex[k] + _REACH * ahead) // _BIN, 0), bins[k] - 1) + 1
        seen_m2 = lanes.repeat(0.0)
        for layer in range(span[2, 0], span[2, 1]):
            for row in range(span[1, 0], span[1, 1]):
                place = (layer * bins[1] + row) * bins[0]
                stop = np.int64(starts[place + span[0, 1]])
                for first in range(np.int64(starts[place + span[0, 0]]), stop, lanes.WIDTH):
                    x, y, z = load_vector(points, 0, first)
                    x, y, z = x - apex[0], y - apex[1], z - apex[2]
                    squared = x * x + y * y + z * z
                    along = x * axis[0] + y * axis[1] + z * axis[2]
                    inside = (along >= 0) & (along * along >= squared * cosine**2)
                    inside &= (squared <= _REACH**2) & (lane < stop - first)
                    seen_m2 += lanes.where(inside, lanes.load(points, 3, first), 0.0)
        lanes.store(scratch, 0, 0, seen_m2)
        for k in range(lanes.WIDTH):
            densities[i] += scratch[0, k]
        densities[i] /= volume_m3
    return densities


def _by_crowding(pine: Pine, asked: Flags) -> Floats:
    density = density_in_view(pine.segments, asked, pine.values["cone_angle"])
    return interpolate_all(pine.curve("crowding_response"), density)


RULE = Rule(
    name="budview",
    basket="density",
    parameters=_PARAMETERS,
    bud_factor=_by_crowding,
    needs_geometry=True,
    weakest={"crowding_onset": 3.0, "crowding_knee": 6.0, "crowding_limit": 12.0},
)
