"""Simulated clouds of known cones, with what surrounds a tree in the field."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation


class Cone(NamedTuple):
    base: tuple
    tip: tuple
    base_radius_m: float
    tip_radius_m: float

    @property
    def length_m(self):
        return np.linalg.norm(np.subtract(self.tip, self.base))

    @property
    def volume_l(self):
        wide, narrow = self.base_radius_m, self.tip_radius_m
        return 1000 * np.pi / 3 * self.length_m * (wide**2 + wide * narrow + narrow**2)


def bare_tree(height_m=8.0, radius_m=0.1, limbs=12, tip_share=0.1, crown_share=0.6):
    """A straight stem, and limbs that rise from it in a spiral."""
    stem = Cone((0, 0, 0), (0, 0, height_m), radius_m, tip_share * radius_m)
    cones = [stem]
    for index, share in enumerate(np.linspace(1 - crown_share, 0.9, limbs)):
        way = Rotation.from_euler("yz", [68, 137.5 * index], degrees=True).apply([0, 0, 1])
        bark_m = np.interp(share, [0, 1], stem[2:])
        joint = np.array([0, 0, share * height_m]) + bark_m * way
        limb_m = min(0.2 * radius_m, 0.7 * bark_m)
        cones.append(
            Cone(joint, joint + 0.2 * height_m * (1.3 - share) * way, limb_m, 0.4 * limb_m)
        )
    return cones


def truth(cones):
    stem = cones[0]
    return {
        "height_m": max(cone.tip[2] for cone in cones),
        "dbh_cm": 200 * np.interp(1.3, [0, stem.tip[2]], stem[2:]),
        "volume_l": sum(cone.volume_l for cone in cones),
        "crown_base_m": min(cone.base[2] for cone in cones[1:]),
    }


def sampled(cones, step_m=0.02, noise_m=0.002, seed=0, scanner=None):
    """Random points on the cones' sides, about `step_m` apart; only those that face a scanner."""
    random, parts = np.random.default_rng(seed), []
    for cone in cones:
        wide, narrow = cone[2:]
        count = int(max(np.pi * (wide + narrow), 2 * step_m) * cone.length_m / step_m**2)
        shares = np.linspace(0, 1, 2000)
        radii_m = np.interp(shares, [0, 1], [wide, narrow])
        chosen = random.choice(2000, count, p=radii_m / radii_m.sum())
        turn, span = random.uniform(0, 2 * np.pi, count), np.subtract(cone.tip, cone.base)
        upright = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
        outward = Rotation.align_vectors([span], [[0, 0, 1]])[0].apply(upright)
        points = cone.base + np.outer(shares[chosen], span) + outward * radii_m[chosen, None]
        if scanner is not None:
            points = points[((scanner - points) * outward).sum(axis=1) > 0]
        parts.append(points)
    points = np.vstack(parts)
    return points + random.normal(0, noise_m, points.shape)


def ground(half_width_m=2.0, slope=0.0, count=10_000, depth_m=0.0, seed=1):
    """A sloping square, or with a depth the grass on it."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(-half_width_m, half_width_m, (2, count))
    z = slope * x + random.uniform(0, depth_m, count) + random.normal(0, 0.005, count)
    return np.column_stack([x, y, z])[np.hypot(x, y) > 0.1]


def leaves(centre, radii_m, count, seed=2):
    """Points that fill a ball or an ellipsoid evenly."""
    cube = np.random.default_rng(seed).uniform(-1, 1, (int(1.91 * count), 3))
    return centre + cube[np.linalg.norm(cube, axis=1) < 1] * radii_m


def with_fins(points, reach_m, height_m, fins=5):
    """Push the foot of an upright stem out into buttresses."""
    turn, distance_m = np.arctan2(points[:, 1], points[:, 0]), np.hypot(*points[:, :2].T)
    fin_m = reach_m * (1 - points[:, 2] / height_m).clip(0) ** 2 * np.cos(fins * turn / 2) ** 8
    scale = 1 + fin_m / distance_m
    return points * np.column_stack([scale, scale, np.ones(len(points))])
