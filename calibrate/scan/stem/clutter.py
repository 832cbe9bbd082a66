"""Tracks that are no wood: a tangle of twigs or a row of limbs can pass for a short, wide stem."""

import numpy as np

from calibrate.scan.geometry.cylinder_fitting import band_m
from calibrate.scan.geometry.grid import Grid
from calibrate.scan.stem.girth import cross_section
from calibrate.scan.stem.noise import bark_noise_m
from calibrate.scan.stem.tracks import Track

_ATTESTED_SHARE = 0.2  # of the votes of the best track
_LONG_RADII = 15.0  # No clutter keeps it up for so long,
_SHARP_M = 0.01  # nor has so little scatter.
_ROUGHER_RATIO = 1.4  # One scanner does not give two stems noise that differs by more.
_LEAST_CONTINUITY = 0.6  # Bark has 0.8 or more, and limbs that cross a side 0.1 to 0.6.

# The places on a side
_SECTIONS = 6
_HALF_LENGTH_M = 0.15
_SLICES, _MOST_STRIPS = 6, 24
_POINTS_A_PLACE = 3


def without_clutter(tracks: list[Track], sample: Grid) -> list[Track]:
    """Drop the short tracks whose side is patchy, or much rougher than that of another."""
    suspects = [track for track in best_attested(tracks) if not is_long(track)]
    if not suspects:
        return tracks
    clutter = [track for track in suspects if _continuity(track, sample) < _LEAST_CONTINUITY]
    if not clutter:
        noises_m = [(bark_noise_m(sample, track), track) for track in best_attested(tracks)]
        least_m = min((noise_m for noise_m, _ in noises_m if noise_m > 0), default=0)
        limit_m = max(_ROUGHER_RATIO * least_m, _SHARP_M)
        clutter = [track for noise_m, track in noises_m if noise_m > limit_m and not is_long(track)]
    # Without them, weaker tracks come into question.
    rest = [track for track in tracks if not any(track is each for each in clutter)]
    return without_clutter(rest, sample) if clutter else tracks


def best_attested(tracks: list[Track]) -> list[Track]:
    most = max((track.votes for track in tracks), default=0)
    return [track for track in tracks if track.votes >= _ATTESTED_SHARE * most]


def is_long(track: Track) -> bool:
    length_m = np.linalg.norm(track.centre[-1] - track.centre[0])
    return bool(length_m > _LONG_RADII * np.median(track.radius_m))


def _continuity(track: Track, sample: Grid) -> float:
    """Of the places on a track's side that have points, the share that have some farther up too.

    Bark goes on along a stem wherever the scanner saw it. Limbs that cross a side do not.
    """
    filled = continued = 0
    for i in np.unique(np.linspace(0, len(track.centre) - 1, _SECTIONS).astype(int)):
        centre, axis, radius_m = track.section(i)
        half_m, depth_m = max(_HALF_LENGTH_M, radius_m), band_m(radius_m, _SHARP_M)
        x, y, along_m = cross_section(sample, centre, axis, half_m, radius_m + depth_m).T
        on_side = np.hypot(x, y) > radius_m - depth_m
        strips = int(np.clip(on_side.sum() // (_SLICES * _POINTS_A_PLACE), 1, _MOST_STRIPS))
        strip = ((np.arctan2(y, x) / (2 * np.pi) + 0.5) * strips).astype(int) % strips
        has_points = np.zeros((_SLICES, strips), bool)
        has_points[((along_m / half_m + 1) / 2 * _SLICES).astype(int)[on_side], strip[on_side]] = (
            True
        )
        lower, upper = np.split(has_points, 2)
        filled, continued = filled + has_points.sum(), continued + 2 * (lower & upper).sum()
    return float(continued / max(filled, 1))
