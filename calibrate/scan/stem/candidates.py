"""Which of the upright tracks is the tree's stem, and what the others are."""

import numpy as np

from calibrate.errors import InputError
from calibrate.scan.geometry.grid import Grid, in_ball
from calibrate.scan.stem.clutter import best_attested, is_long
from calibrate.scan.stem.tracks import Track

_SIZEABLE_RADIUS_SHARE = 0.6  # of the thickest
_SAME_LEVEL_M, _SAME_LEVEL_RADII = 0.1, 3.0  # Tracks that start this close in height start alike.

# A second stem
_ONE_STOOL_M = 0.6  # Stems nearer to each other than this at the foot are one tree's.
_ROOTED_SHARE, _ROOTED_SLOPE = 0.05, 0.4  # its foot above ours: by the height, and by its distance
_LEAST_HEIGHT_SHARE = 0.15  # of the cloud's
_UPRIGHT = 0.9  # its rise over its length
_LEAST_RADIUS_SHARE = 0.3  # of our stem's
_LEANING_IN_SHARE = 0.6  # A limb's top is nearer to our stem than this share of its tip's distance.
_TALL_SHARE = 0.5  # of the cloud's height; no limb hangs so far
_ABOVE_TOP_M = 0.5  # A stem that was lost from sight has points this far above where it was.
_FEWEST_ABOVE = 5

# A stake
_UNTAPERED_SHARE = 0.85  # its top's radius over its foot's
_OVERTOPPED_RATIO = 1.15  # the height of the stem beside it, over its own
STAKE_HEIGHTS_M = (0.4, 3.0)
_THICKEST_STAKE_RADIUS_M = 0.08
_STAKE_FOOT_SHARE = 0.3  # of its height; it and the stem start within this of the lowest track


def main_track(tracks: list[Track]) -> Track | None:
    """The best attested of the long, thick tracks that start lowest."""
    sizeable = best_attested(tracks)
    least_m = _SIZEABLE_RADIUS_SHARE * max((track.radius_m[0] for track in sizeable), default=0)
    sizeable = [track for track in sizeable if track.radius_m[0] >= least_m]
    lowest_m = min((track.centre[0, 2] for track in sizeable), default=np.inf)
    low = [
        track
        for track in sizeable
        if track.centre[0, 2] < lowest_m + _SAME_LEVEL_M + _SAME_LEVEL_RADII * track.radius_m[0]
    ]
    return max(low, key=lambda track: track.votes, default=None)


def is_limb(track: Track, main: Track) -> bool:
    """Whether a track is long enough to be surely wood, and is not the stem again."""
    middle = track.centre[len(track.centre) // 2]
    apart_m = np.linalg.norm(main.centre - middle, axis=1)
    is_apart = (apart_m > main.radius_m).all() and np.median(track.radius_m) < main.radius_m.max()
    return bool(is_apart) and is_long(track)


def is_stake(track: Track, tracks: list[Track]) -> bool:
    """Whether a track is a short pole of even thickness, with a taller stem standing beside it."""
    foot_m, top_m = _end_radii_m(track)
    floor_m = min(other.centre[0, 2] for other in tracks)
    tall_m = track.centre[-1, 2] - floor_m

    def stands(each: Track) -> bool:
        return each.centre[0, 2] - floor_m < _STAKE_FOOT_SHARE * tall_m and _is_upright(each)

    def is_supported(stem: Track) -> bool:
        apart_m = np.hypot(*(stem.centre[0] - track.centre[0])[:2])
        is_taller = stem.centre[-1, 2] - floor_m > _OVERTOPPED_RATIO * tall_m
        return stands(stem) and is_taller and foot_m + stem.radius_m[0] < apart_m < _ONE_STOOL_M

    is_pole = _UNTAPERED_SHARE * foot_m < top_m < _THICKEST_STAKE_RADIUS_M
    is_stake_high = STAKE_HEIGHTS_M[0] < tall_m < STAKE_HEIGHTS_M[1]
    return is_pole and is_stake_high and stands(track) and any(map(is_supported, tracks))


def refuse_plot(main: Track, tracks: list[Track], patches: Grid, source: str) -> None:
    extent_m = float(np.ptp(patches.points[:, 2]))
    feet = [main.centre[0]]
    for track in tracks:
        apart_m = min(np.hypot(*(track.centre[0] - other)[:2]) for other in feet)
        if (
            apart_m > _ONE_STOOL_M + main.radius_m[0]
            and _is_like_a_stem(track, main, extent_m)
            and not _hangs(track, main, patches, extent_m)
        ):
            feet.append(track.centre[0])
    if len(feet) > 1:
        raise InputError(
            f"{source}: holds at least {len(feet)} separate stems, so it is a plot and not "
            "one tree; give --plot, or cut each tree into a file of its own"
        )


def _end_radii_m(track: Track) -> tuple[float, float]:
    """The typical radius in the lowest third, and in the highest."""
    third = max(len(track.radius_m) // 3, 1)
    return float(np.median(track.radius_m[:third])), float(np.median(track.radius_m[-third:]))


def _is_upright(track: Track) -> bool:
    span = track.centre[-1] - track.centre[0]
    return bool(span[2] > _UPRIGHT * np.linalg.norm(span))


def _is_like_a_stem(track: Track, main: Track, extent_m: float) -> bool:
    apart = track.centre[0] - main.centre[0]
    return bool(
        apart[2] < _ROOTED_SHARE * extent_m + _ROOTED_SLOPE * np.hypot(*apart[:2])
        and track.centre[-1, 2] - track.centre[0, 2] > _LEAST_HEIGHT_SHARE * extent_m
        and _is_upright(track)
        and np.median(track.radius_m) > _LEAST_RADIUS_SHARE * np.median(main.radius_m)
    )


def _hangs(track: Track, main: Track, patches: Grid, extent_m: float) -> bool:
    """A limb that hangs leans in to the stem, or it thickens upwards, or nothing rises from it."""
    top = track.centre[-1]
    if top[2] >= main.centre[-1, 2]:
        return False
    tip_distance_m = np.hypot(*(track.centre[0] - main.centre[0])[:2])
    if np.linalg.norm(main.centre - top, axis=1).min() < _LEANING_IN_SHARE * tip_distance_m:
        return True
    foot_m, top_m = _end_radii_m(track)
    above = tuple(top + 2 * _ABOVE_TOP_M * track.axis[-1])
    found = np.empty(len(patches.points), np.int64)
    goes_on = len(in_ball(patches, above, _ABOVE_TOP_M, found)) >= _FEWEST_ABOVE
    is_low = top[2] - main.centre[0, 2] < _TALL_SHARE * extent_m
    return _UNTAPERED_SHARE * top_m > foot_m or bool(is_low and not goes_on)
