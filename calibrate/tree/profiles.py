"""A crown from the top down: its whorls' means, its needles by depth, its wood by order."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from calibrate.arrays import Floats
from calibrate.tree import crown, measurements
from calibrate.tree.segments import Segments
from calibrate.tree.whorls import find_whorls

OF_BRANCHES = (
    "branch_length_m",
    "branch_diameter_cm",
    "branch_angle_deg",
    "tip_shoot_m",
    "side_shoot_m",
    "side_shoots",
)
DEPTH_UNIT = " m"  # A position that ends so is a distance below the top, and not a whorl's number.
CROWN_LAYERS = 4
# The layers end above this share of the needles, or one low twig would move them all.
_STRAY_NEEDLES = 0.02
_ORDERS = (2, 3, 4)  # The last stands for all that are higher too.


class Profile(Mapping[str, float]):
    """A value for each whorl that has one, by its number from the top.

    Asked for another whorl, or for a depth, it answers from the nearest. A crown that is too short
    is thus wrong once, in its base, and not again in every whorl that it lacks.
    """

    def __init__(self, values: Floats, depth_m: Floats) -> None:
        known = np.flatnonzero(np.isfinite(values))
        self._numbers, self._depth_m, self._values = known + 1, depth_m[known], values[known]

    def __getitem__(self, position: str) -> float:
        if not len(self._values):
            raise KeyError(position)
        along = self._depth_m if position.endswith(DEPTH_UNIT) else self._numbers
        return float(np.interp(float(position.removesuffix(DEPTH_UNIT)), along, self._values))

    def __iter__(self) -> Iterator[str]:
        return map(str, self._numbers.tolist())

    def __len__(self) -> int:
        return len(self._values)


def by_whorl(tree: Segments, name: str) -> Profile:
    return _by_whorl(tree)[name]


@lru_cache(maxsize=1)  # All of them are asked of one tree in turn.
def _by_whorl(tree: Segments) -> dict[str, Profile]:
    """Sizes are those of the living branches. Below them, branches may have fallen uncounted."""
    whorls = find_whorls(tree)
    count, is_alive = len(whorls.seen), whorls.on_stem.alive != 0
    if not measurements.has_needles(tree):  # What is left below its crown is dead stubs.
        is_alive &= whorls.on_stem.branch_height_m >= (measurements.crown_base_m(tree) or 0.0)
    in_crown = np.arange(1, count + 1) <= whorls.whorl_of[is_alive].max(initial=0)
    has_both_ends = whorls.seen & np.append(whorls.seen[1:], True)[:count]
    values = {
        "shoot_m": np.where(has_both_ends, whorls.shoot_m, np.nan),
        "stem_diameter_cm": whorls.stem_diameter_cm,
        "branches": np.where(in_crown & whorls.seen, whorls.branches, np.nan),
    }
    for name in OF_BRANCHES:
        own = getattr(whorls.on_stem, name)
        counts = is_alive & np.isfinite(own)
        sums, numbers = (
            np.bincount(whorls.whorl_of[counts], each, count + 1)[1:]
            for each in (own[counts], None)
        )
        values[name] = sums / np.where(numbers > 0, numbers, np.nan)
    values["side_shoot_m"][:1] = np.nan  # A branch forks only in its second year.
    depth_m = measurements.height_m(tree) - whorls.whorl_height_m
    return {name: Profile(own, depth_m) for name, own in values.items()}


def needle_shares(tree: Segments) -> dict[str, float]:
    """The share of the needles in each quarter of the crown's length, from the top down."""
    if not measurements.has_needles(tree):
        return {}
    points = crown.crown_points(tree, np.nan_to_num(tree.needle_area_m2))
    top_m, heights_m = measurements.height_m(tree), points.position_m[:, 2]
    base_m = np.quantile(heights_m, _STRAY_NEEDLES, weights=points.weight, method="inverted_cdf")
    depth = (top_m - heights_m) / max(top_m - float(base_m), 1e-9)
    layer = np.clip(depth * CROWN_LAYERS, 0, CROWN_LAYERS - 1).astype(int)
    shares = np.bincount(layer, points.weight, CROWN_LAYERS) / points.weight.sum()
    return {str(number): share for number, share in enumerate(shares.tolist(), 1)}


def order_shares(tree: Segments) -> dict[str, float]:
    """The share of all length in each order, with branches followed as a scan sees them."""
    shares = measurements.length_share(tree, by_longest_path=True)
    shares[_ORDERS[-1] - 1] = shares[_ORDERS[-1] - 1 :].sum()
    return {str(order): float(shares[order - 1]) for order in _ORDERS}
