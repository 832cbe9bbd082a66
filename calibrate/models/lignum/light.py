"""Light on the shoots, through the surrounding forest and the tree's own crown."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels import lanes
from calibrate.kernels.compiling import kernel
from calibrate.models.lignum import shoots as row
from calibrate.models.lignum.segments import DRY_MASS_PER_CARBON, Segments, point_at, tip
from calibrate.models.lignum.shoots import EXTINCTION_STEPS, load_vector, silhouette_m2

_HECTARE_M2 = 1e4
_OPAQUE = 20.0


class Forest(NamedTuple):
    """A layer of trees like this one, which stands in a round gap in it."""

    gap_radius_m: float
    depth_per_m: float
    base_m: float
    top_m: float


def surrounding_forest(
    trees_per_ha: float, needle_area_m2: float, base_m: float, top_m: float, extinction: float
) -> Forest:
    if trees_per_ha <= 0 or base_m >= top_m:
        return Forest(1.0, 0.0, base_m, top_m)
    density = trees_per_ha * needle_area_m2 / (_HECTARE_M2 * (top_m - base_m))
    return Forest(
        (_HECTARE_M2 / (np.pi * trees_per_ha)) ** 0.5, extinction * density, base_m, top_m
    )


@kernel
def absorb(
    segments: Segments,
    numbers: Integers,
    shoots: Floats,
    crown_depths: Floats,
    sky: Floats,
    forest: Forest,
    extinction_by_sine: Floats,
) -> float:
    """Set each segment's relative light, and return the MJ that the tree absorbs."""
    received = np.empty((2, shoots.shape[1]), np.float32)
    paths = np.zeros((len(sky), 2))  # Rise per metre outwards, and forest depth per metre up.
    for beam in range(len(sky)):
        if sky[beam, 2] < 1:  # The zenith is always open.
            paths[beam, 0] = sky[beam, 2] / np.sqrt(1 - sky[beam, 2] ** 2)
            paths[beam, 1] = forest.depth_per_m / sky[beam, 2]
    for first in range(0, shoots.shape[1], lanes.WIDTH):
        x, y, z = load_vector(shoots, row.X, first)
        heading_x, heading_y, heading_z = load_vector(shoots, row.HEADING_X, first)
        length_m, radius_m, area_m2 = load_vector(shoots, row.LENGTH, first)
        outward = lanes.minimum(lanes.sqrt(x * x + y * y) / forest.gap_radius_m, 1.0)
        to_wall_m = forest.gap_radius_m * (1 - 0.35 * outward * outward * lanes.sqrt(outward))
        incoming, absorbed = lanes.repeat(0.0), lanes.repeat(0.0)
        for beam in range(len(sky)):
            entry_m = lanes.maximum(z + to_wall_m * paths[beam, 0], forest.base_m)
            forest_depth = lanes.maximum(forest.top_m - entry_m, 0.0) * paths[beam, 1]
            crown_depth = lanes.load(crown_depths, beam, first)
            arriving = lanes.decay(crown_depth + forest_depth) * sky[beam, 3]
            arriving = lanes.where(crown_depth < _OPAQUE, arriving, 0.0)

            sine = heading_x * sky[beam, 0] + heading_y * sky[beam, 1] + heading_z * sky[beam, 2]
            sine = lanes.minimum(lanes.absolute(sine), 1.0)
            extinction = lanes.gather(extinction_by_sine, lanes.to_whole(sine * EXTINCTION_STEPS))
            cosine = lanes.sqrt(1 - sine * sine)
            incoming += arriving
            absorbed += arriving * silhouette_m2(
                length_m, radius_m, area_m2, sine, cosine, extinction
            )
        lanes.store(received, 0, first, incoming)
        lanes.store(received, 1, first, absorbed)

    in_the_open, total = sky[:, 3].sum(), 0.0
    for column in range(len(numbers)):
        segments[numbers[column]].light = received[0, column] / in_the_open
        total += received[1, column]
    return total


@kernel
def shade_by_foliage_above(segments: Segments, numbers: Integers, downwards: Integers) -> float:
    """Perttunen et al. (1996, Eqs 5-7). Returns the needle mass weighted by its light ratio.

    `downwards` sorts `numbers` by height. Shoots at one height do not shade each other.
    """
    widest_m2 = 0.0
    for number in numbers:
        end, sleeve_m = tip(segments[number]), segments[number].sleeve_m
        widest_m2 = max(widest_m2, (np.sqrt(end[0] ** 2 + end[1] ** 2) + sleeve_m) ** 2)
    above_kg, passed_kg, level_m, lit_kgC = 0.0, 0.0, np.inf, 0.0
    for column in downwards:
        segment = segments[numbers[column]]
        height_m = point_at(segment, 0.5 * segment.length_m)[2]
        if height_m < level_m - 1e-5:
            above_kg, level_m = passed_kg, height_m
        passed_kg += DRY_MASS_PER_CARBON * segment.needles_kgC
        segment.light = 1 / (1 + 5.43 * (above_kg / (np.pi * widest_m2)) ** 0.58)
        lit_kgC += segment.light * segment.needles_kgC
    return lit_kgC
