"""LIGNUM's piecewise linear curves, fixed and fitted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrate.arrays import Floats
from calibrate.formats.parameter_sets import Knots, ParameterSet, as_knots
from calibrate.kernels.compiling import inlined, kernel

# A knot's coordinate is a number, or the name of the parameter that holds it.
Layout = tuple[tuple[float | str, float | str], ...]


@dataclass(frozen=True)
class Curve:
    """A curve's file in a parameter folder, what it gives of what, and its knots."""

    file: str
    title: str
    layout: Layout

    def knots(self, values: Mapping[str, float]) -> Knots:
        def number(entry: float | str) -> float:
            return float(values[entry] if isinstance(entry, str) else entry)

        # A threshold of zero makes two knots one.
        return tuple(dict.fromkeys((number(x), number(y)) for x, y in self.layout))


def _steps(starts: tuple[float, ...], levels: tuple[float, ...], end: float) -> Layout:
    ends = [round(start - 0.001, 3) for start in starts[1:]] + [end]
    return tuple((x, y) for *span, y in zip(starts, ends, levels, strict=True) for x in span)


# fmt: off
CURVES: dict[str, Curve] = {
    "light_response": Curve("fip.fun", "length factor by relative light",
        ((0, 0), ("light_threshold", 0), (1, "full_light_factor"))),
    "order_response": Curve("fgo.fun", "length factor by order",
        ((1, 1), (2, "second_order_factor"), (3, "third_order_factor"),
         (4, "fourth_order_factor"), (5, 0.1), (6, 0))),
    "vigor_response": Curve("fvigorindex.fun", "length factor by vigor index",
        ((0, "low_vigor_factor"), (0.5, "middle_vigor_factor"), (1, "high_vigor_factor"))),
    "lateral_response": Curve("fapical.fun", "lateral shoot factor by relative light",
        ((0, "shaded_lateral_factor"), (0.5, "half_lit_lateral_factor"),
         (1, "lit_lateral_factor"))),
    "boost": Curve("adhoc.fun", "length factor by relative height in the crown",
        ((0, "boost_at_base"), ("boost_middle_position", "boost_at_middle"), (1, "boost_at_top"))),
    "bud_count": Curve("fnbuds.fun", "lateral buds by needle mass (kgC)",
        ((0, 0), ("bud_threshold", 0), ("bud_knee", "buds_at_knee"), (0.005, "buds_at_most"),
         (1, "buds_at_most"))),
    "crowding_response": Curve("bvf.fun", "share of buds by needle area density (m2/m3)",
        ((0, 1), ("crowding_onset", 1), ("crowding_knee", "bud_share_at_knee"),
         ("crowding_limit", 0), (100, 0))),
    "apical_share": Curve("ebh.fun", "apical share by order",
        ((1, "stem_apical_share"), (2, "branch_apical_share"), (3, "twig_apical_share"),
         (6, "twig_apical_share"))),
    "needles_left": Curve("fm.fun", "share of needles left by age",
        ((0, 1), (1, 0.98), (2, 0.86), (3, 0.16), (4, 0.04), (5, 0), (6, 0), (7, 0))),
    "slenderness": Curve("flr.fun", "radius over length by relative light",
        ((0, 0.008), (1, 0.012))),
    "needles_per_length": Curve("faf.fun", "needle mass (kgC/m) by relative light",
        ((0, 0.01), (1, 0.01))),
    "specific_needle_area": Curve("sf.fun", "needle area (m2/kgC) by relative light",
        ((0, 32), (1, 22), (1.1, 22))),
    "needle_angle": Curve("fna.fun", "needle angle (rad) by relative light",
        ((0, 0.785398163), (0.2, 0.785398163), (1, 0.436332313))),
    "sapwood_passed_down": Curve("fsapwdown.fun", "share of a branch's sapwood passed on by order",
        ((0, 1), (1, 1), (2, 0.75), (3, 0.89), (4, 0.89), (5, 0.89))),
    "wood_density": Curve("fwd.fun", "wood density (kgC/m3) by age",
        (*enumerate((163, 171, 175, 179, 181, 184, 185, 187, 189, 190, 191)),
         (20, 200), (30, 205), (40, 209), (50, 212), (60, 214))),
    "stand_density": Curve("stemsha.fun", "trees per hectare by age",
        ((0, 15000), (6, 7500), (16, 3000), (20, 2500), (29, 1000), (40, 1000), (55, 1000),
         (70, 510), (100, 510))),
    "shoot_extinction": Curve("K.fun", "extinction in a shoot by angle to the beam (rad)",
        _steps((0, 0.174, 0.348, 0.523, 0.697, 0.872, 1.046, 1.223, 1.396),
               (0.230, 0.215, 0.200, 0.190, 0.180, 0.172, 0.168, 0.170, 0.184), 1.570)),
}
# fmt: on


def _is_fitted(curve: Curve) -> bool:
    return any(isinstance(entry, str) for knot in curve.layout for entry in knot)


FIXED_KNOTS = {name: curve.knots({}) for name, curve in CURVES.items() if not _is_fitted(curve)}


def knots_of(name: str, parameters: ParameterSet) -> Knots:
    """A curve's own knots if the set holds any, or else those that its parameters give."""
    if name in parameters.curves:
        return parameters.curves[name]
    return as_knots(CURVES[name].knots(parameters.values), f"curve {name}")


@inlined
def interpolate(knots: Floats, x: float) -> float:
    """Read a curve of (x, y) rows. Like the authors' program, extend it beyond both ends."""
    right = 1
    while right < len(knots) - 1 and knots[right, 0] < x:
        right += 1
    left = right - 1
    slope = (knots[right, 1] - knots[left, 1]) / (knots[right, 0] - knots[left, 0])
    return knots[left, 1] + slope * (x - knots[left, 0])


@kernel
def interpolate_all(knots: Floats, xs: Floats) -> Floats:
    ys = np.empty(len(xs))
    for i in range(len(xs)):
        ys[i] = interpolate(knots, xs[i])
    return ys
