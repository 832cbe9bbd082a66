"""The scanner's noise: measuring it on bark, and taking it out of a radius."""

import numpy as np

from calibrate.arrays import Floats
from calibrate.scan.geometry.grid import Grid
from calibrate.scan.stem.girth import cross_section
from calibrate.scan.stem.tracks import Track

QUIET_M = 0.005  # Tripod scanners stay below this, and the bands round wood allow for it.

_SECTIONS = 16
_MEASURED_SHARE = 0.6  # of the track, from below; higher up, twigs and wind add their own scatter
_HALF_LENGTH_M = 0.15
_STRIPS = 32  # round the stem; within one, the bark is as good as flat
_FEWEST_POINTS = 16
_DEPTH_SHARE, _LEAST_DEPTH_M = 0.5, 0.07  # how far from the side bark may lie: 3 times 25 mm
_BARK_MEDIANS = 4.5  # or 3 deviations; a point farther from the others is on a limb
_ROUNDING_M = 0.001
_CLEAN_QUANTILE = 0.4  # of the sections; limbs and foliage add to the others
_STEP_QUANTILE = 0.6827  # of the steps between neighbours, which is one deviation of them
_STEP_DEVIATIONS = 2**0.5  # Each step has the errors of two points.
_TRUE_RADII = np.append(np.linspace(0, 8, 161), np.geomspace(9, 1e9, 100))  # in deviations


def bark_noise_m(sample: Grid, track: Track) -> float:
    """The standard deviation of the points across the bark.

    It comes from the steps between neighbours along the stem, so that an oval or fluted stem
    and an imperfect fit add nothing.
    """
    last = _MEASURED_SHARE * (len(track.centre) - 1)
    noises_m = []
    for i in np.unique(np.linspace(0, last, _SECTIONS).round().astype(int)):
        centre, axis, radius_m = track.section(i)
        depth_m = max(_DEPTH_SHARE * radius_m, min(_LEAST_DEPTH_M, radius_m))
        places = cross_section(sample, centre, axis, _HALF_LENGTH_M, radius_m + depth_m)
        if len(places) >= _FEWEST_POINTS:
            noises_m.append(_section_noise_m(places))
    return float(np.quantile(noises_m, _CLEAN_QUANTILE)) if noises_m else 0.0


def _section_noise_m(places: Floats) -> float:
    x, y, along_m = places.T
    strip = np.floor(np.arctan2(y, x) / (2 * np.pi) * _STRIPS)
    distance_m = np.hypot(x, y)[np.lexsort((along_m, strip))]
    apart_m = abs(distance_m - _ranked(distance_m, 0.5))
    on_bark = apart_m < _BARK_MEDIANS * _ranked(apart_m, 0.5) + _ROUNDING_M
    return _ranked(abs(np.diff(distance_m[on_bark])), _STEP_QUANTILE) / _STEP_DEVIATIONS


def _ranked(values: Floats, share: float) -> float:
    """A quantile. On so few values, `np.quantile` spends most of its time on its arguments."""
    return float(np.sort(values)[int(share * len(values))])


def without_noise(median_m: Floats, noise_m: Floats | float) -> Floats:
    """The radius of wood whose noisy points lie at this median distance from its axis.

    The distance follows Rice's distribution. The square of its median, in deviations, runs
    from ln 4 on a line to the square of the radius plus 1 on thick wood.
    """
    noise_m = np.maximum(noise_m, 1e-6)
    squares = _TRUE_RADII**2
    medians = np.sqrt(squares + 1 + (np.log(4) - 1) * np.exp(-0.7 * squares))
    return noise_m * np.interp(median_m / noise_m, medians, _TRUE_RADII)
