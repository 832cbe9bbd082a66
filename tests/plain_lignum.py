"""LIGNUM's steps in the plainest form, in double precision, to check the kernels against."""

import itertools
import math
from collections import defaultdict

import numpy as np
from scipy.spatial.transform import Rotation

from calibrate.models.lignum.curves import FIXED_KNOTS
from calibrate.models.lignum.pine import Pine
from calibrate.models.lignum.rules.baskets import parse_rules
from calibrate.models.lignum.year import grow_one_year
from calibrate.models.sets import load_set, with_values


def grown_pine(years, rules="lignum", start=None, **values):
    pine = Pine(with_values(load_set(start, rules=rules), values))
    for _ in range(years):
        grow_one_year(pine, parse_rules(rules))
    return pine


def radius(segment):
    return math.sqrt((segment["sapwood_m2"] + segment["heartwood_m2"]) / math.pi)


def area(segment):
    return segment["needles_kgC"] * segment["specific_area_m2_per_kgC"]


def point(segment, share):
    return segment["start_m"] + share * segment["length_m"] * segment["heading"]


def daughters(segments):
    found = defaultdict(list)
    for number in range(1, len(segments)):
        found[segments[number]["parent"]].append(number)
    return found


def extinction(angle):
    return np.interp(angle, *np.transpose(FIXED_KNOTS["shoot_extinction"]))


def angle_to(segment, beam):
    return math.asin(min(abs(segment["heading"] @ beam), 1))


def silhouette(segment, angle):
    shoot = radius(segment) + segment["sleeve_m"]
    cylinder = 2 * segment["length_m"] * shoot * math.cos(angle) + math.pi * shoot**2 * math.sin(
        angle
    )
    return cylinder * (1 - math.exp(-extinction(angle) * area(segment) / cylinder))


def voxel_depth_function(segments):
    """Cut a ray at every wall of the grid, and add up the pieces."""
    origin = np.min([point(each, end) for each in segments for end in (0, 1)], axis=0) - 0.05
    areas, star_areas = defaultdict(float), defaultdict(float)
    angles = np.radians(range(0, 90, 15))
    for segment in segments[segments["needles_kgC"] > 0]:
        star_area = sum(math.cos(angle) * silhouette(segment, angle) for angle in angles) / 4.29788
        for sixth in range(1, 6):
            cell = tuple((point(segment, sixth / 6) - origin) // 0.2)
            areas[cell] += area(segment) / 5
            star_areas[cell] += star_area / 5

    def coefficient(cell):
        return max(0, 1.056 * star_areas[cell] / areas[cell] - 0.014) if cell in areas else 0

    def depth(segment, beam):
        start = point(segment, 0.5) - origin
        walls = [
            (0.2 * np.arange(60) - start[k]) / beam[k] for k in range(3) if abs(beam[k]) > 1e-9
        ]
        cuts = np.unique(np.maximum(np.concatenate(walls), 0))
        total = -coefficient(tuple(start // 0.2)) * area(segment) * cuts[1]
        for near, far in itertools.pairwise(cuts):
            cell = tuple((start + beam * (near + far) / 2) // 0.2)
            total += coefficient(cell) * areas.get(cell, 0) * (far - near)
        return max(total / 0.2**3, 0)

    return depth


def pairwise_depth(segments, number, beam, step=2e-4):
    """March along the line, and count the steps inside each other cylinder."""
    along = np.arange(-0.6, 2.0, step)
    points = point(segments[number], 0.5) + along[:, None] * beam
    total = 0.0
    for other in np.delete(segments, number):
        reach = radius(other) + other["sleeve_m"] * (area(other) > 0)
        height = (points - other["start_m"]) @ other["heading"]
        off_axis = np.linalg.norm(np.cross(points - other["start_m"], other["heading"]), axis=1)
        inside = (height > 0) & (height < other["length_m"]) & (off_axis < reach)
        if (inside & (along > 0)).any():
            if area(other) == 0:
                return math.inf
            density = area(other) / (math.pi * reach**2 * other["length_m"])
            total += extinction(angle_to(other, beam)) * density * inside.sum() * step
    return total


def forest_transmission(segment, beam, trees_per_ha, total_area, base, top, coefficient):
    if beam[2] == 1:
        return 1.0
    x, y, z = point(segment, 0.5)
    gap = math.sqrt(1e4 / (math.pi * trees_per_ha))
    to_wall = gap * (1 - 0.35 * (min(math.hypot(x, y), gap) / gap) ** 2.5)
    entry = max(base, z + to_wall * math.tan(math.asin(beam[2])))
    density = trees_per_ha * total_area / (1e4 * (top - base))
    return math.exp(-coefficient * density * max(0, top - entry) / beam[2])


def headings(segments, half_years):
    """Every turn as a rotation of the whole frame, whose rows are heading, left and up."""

    def rotated(frame, axis, degrees):
        return Rotation.from_rotvec(axis * math.radians(degrees)).apply(frame)

    frames = [np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])]
    for segment in segments[1:]:
        frame, bends = frames[segment["parent"]], 2 * segment["age"] + half_years
        if segment["is_lateral"]:
            frame = rotated(frame, frame[0], math.degrees(math.atan2(*segment["roll"][::-1])))
            if segment["order"] == 2:
                frame = rotated(frame, frame[1], 45 + 2 * min(bends, 22))
            else:
                frame = rotated(frame, frame[2], 30)
                frame = rotated(frame, frame[1], 2 * min(bends, 20))
        elif 2 <= segment["order"] <= 6:
            level = np.cross([0, 0, 1], frame[0])
            frame = rotated(
                frame, level / np.linalg.norm(level), 45 - math.degrees(math.acos(frame[0, 2]))
            )
            frame = rotated(frame, frame[1], 2 * min(bends - 1, 22))
        frames.append(frame)
    return np.array(frames)[:, 0]


def strengths(segments, apical_share):
    borne = daughters(segments)

    def light(number):
        return segments[number]["light"] + sum(map(light, borne[number]))

    strength = {0: 1.0}
    for mother in range(len(segments)):
        share = apical_share[segments[mother]["order"]]
        claims = {
            d: (1 - share if segments[d]["is_lateral"] else share) * light(d) for d in borne[mother]
        }
        for daughter, claim in claims.items():
            strength[daughter] = claim and strength[mother] * claim / sum(claims.values())
    last = [n for n in strength if all(segments[d]["is_lateral"] for d in borne[n])]
    return np.array([strength[n] for n in range(len(segments))]) / max(strength[n] for n in last)


def density_in_view(segments, shoots, cone_angle):
    foliated = segments[segments["needles_kgC"] > 0]
    origin = np.min([point(each, end) for each in foliated for end in (0, 1)], axis=0) - 0.05
    points = np.array([point(each, sixth / 6) for each in foliated for sixth in range(1, 6)])
    centres = origin + 0.05 * ((points - origin) // 0.05 + 0.5)
    areas = np.repeat(area(foliated) / 5, 5)
    densities = []
    for shoot in shoots:
        offsets = centres - point(shoot, 1)
        distance = np.linalg.norm(offsets, axis=1)
        inside = (distance <= 0.5) & (
            offsets @ shoot["heading"] >= distance * math.cos(cone_angle / 2)
        )
        densities.append(
            areas[inside].sum() / (2 * math.pi / 3 * 0.5**3 * (1 - math.cos(cone_angle / 2)))
        )
    return densities


def blocked(older, shoots, lengths, reach):
    def cube(position):
        return tuple((position + 0.05) // 0.1)

    marked = {cube(point(each, q / 4)) for each in older if area(each) > 0 for q in (1, 2, 3)}
    offsets = np.array(list(itertools.product((0, 1), repeat=3)))
    found = []
    for shoot, length in zip(shoots, lengths, strict=True):
        end, base = shoot["start_m"] + length * shoot["heading"], cube(shoot["start_m"])
        corners = (np.array(list(marked - {base}))[:, None] + offsets) * 0.1 - 0.05
        is_near = cube(end) in marked or np.linalg.norm(corners - end, axis=2).min() <= reach
        found.append(shoot["order"] > 1 and length < 1.5 and cube(end) != base and is_near)
    return np.array(found)
