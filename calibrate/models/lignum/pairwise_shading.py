"""Shading within the crown, shoot against shoot (Perttunen et al. 1998). Bare wood is opaque."""

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels import lanes
from calibrate.kernels.compiling import kernel
from calibrate.models.lignum import shoots as row
from calibrate.models.lignum.curves import interpolate
from calibrate.models.lignum.segments import Segments, needle_area_m2, radius_m, vector
from calibrate.models.lignum.shoots import load_vector

_OPAQUE_PER_M = 1e12
_PARALLEL = 1e-9


@kernel
def trace_pairs(
    segments: Segments, numbers: Integers, shoots: Floats, sky: Floats, extinction: Floats
) -> Floats:
    """Optical depth [beam, shoot]: every other segment adds its chord times its density."""
    columns = shoots.shape[1]
    depths = np.zeros((len(sky), columns), np.float32)
    receivers = np.full((1, columns), -1, np.float32)
    for column in range(len(numbers)):
        receivers[0, column] = numbers[column]
    lower = np.empty(columns // lanes.WIDTH, np.int64)
    for number in range(len(segments)):
        shader = segments[number]
        area_m2, length_m = needle_area_m2(shader), shader.length_m
        reach_m = radius_m(shader) + (shader.sleeve_m if area_m2 > 0 else 0.0)
        if length_m == 0 or reach_m == 0:
            continue
        start, axis = vector(shader.start_m), vector(shader.heading)
        # Beams come from above, so only a shoot that is lower than its top can be in its shade.
        top_m, count = start[2] + max(axis[2], 0.0) * length_m + 2 * reach_m, 0
        for first in range(0, columns, lanes.WIDTH):
            lower[count] = first
            count += lanes.any_lane(lanes.load(shoots, row.Z, first) < top_m)
        for beam in range(len(sky)):
            towards = sky[beam, 0], sky[beam, 1], sky[beam, 2]
            along = axis[0] * towards[0] + axis[1] * towards[1] + axis[2] * towards[2]
            per_m = np.nan if area_m2 > 0 else _OPAQUE_PER_M  # Worked out when first needed.
            # The beam's part across the axis, and the reciprocals that turn offsets into paths.
            side_x = towards[0] - along * axis[0]
            side_y = towards[1] - along * axis[1]
            side_z = towards[2] - along * axis[2]
            per_side = 1 / max(side_x**2 + side_y**2 + side_z**2, _PARALLEL)
            per_along = 1 / (along if abs(along) > _PARALLEL else _PARALLEL)
            for first in lower[:count]:
                x, y, z = load_vector(shoots, row.X, first)
                x, y, z = x - start[0], y - start[1], z - start[2]
                height = x * axis[0] + y * axis[1] + z * axis[2]
                nearest = (x * side_x + y * side_y + z * side_z) * -per_side
                x += nearest * side_x - height * axis[0]
                y += nearest * side_y - height * axis[1]
                z += nearest * side_z - height * axis[2]
                clearance = reach_m**2 - (x * x + y * y + z * z)
                if not lanes.any_lane(clearance > 0):
                    continue
                half = lanes.sqrt(lanes.maximum(clearance, 0.0) * per_side)
                base, top = height * -per_along, (length_m - height) * per_along
                enters = lanes.maximum(nearest - half, lanes.minimum(base, top))
                leaves = lanes.minimum(nearest + half, lanes.maximum(base, top))
                # From inside a shoot the whole chord counts, the part behind the midpoint too.
                is_other = lanes.absolute(lanes.load(receivers, 0, first) - number) > 0
                meets = is_other & (leaves > 0) & (leaves > enters)
                if not lanes.any_lane(meets):
                    continue
                if np.isnan(per_m):
                    per_m = interpolate(extinction, np.arcsin(min(abs(along), 1.0)))
                    per_m *= area_m2 / (np.pi * reach_m**2 * length_m)
                added = lanes.where(meets, (leaves - enters) * per_m, 0.0)
                lanes.store(depths, beam, first, lanes.load(depths, beam, first) + added)
    return depths
