"""Choosing the tree's stem among the tracks, and standing it on its base."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats
from calibrate.errors import InputError
from calibrate.scan.cover import FEWEST_POINTS, Cover, are_strays, nearest_neighbours
from calibrate.scan.doubt import THICKNESS, Doubt
from calibrate.scan.grid import Grid
from calibrate.scan.ground import Ground, find_ground, height_above
from calibrate.scan.tracks import Track, find_tracks, follow_stem, near_axis

_ONE_STOOL_M = 0.6  # Stems nearer to each other than this at the foot are one tree's.
_UNDERGROWTH_M = 0.5
_FINEST_STEP_M = 0.02


class Stem(NamedTuple):
    """The stem as far up as it could be fitted, at even steps from its base."""

    centre: Floats
    radius_m: Floats
    bridged: Flags  # with no points round it
    step_m: float  # between stations, here and on every branch
    ground: Ground | None
    standing: Flags  # the patches that are clear of the ground
    doubts: list[Doubt]


def find_stem(cover: Cover, grid: Grid, source: str) -> Stem:
    height = cover.patches[:, 2]
    bottom_m, extent_m = float(height.min()), float(np.ptp(height))
    tracks = find_tracks(cover, grid)
    track, doubts = _main_track(tracks), []
    # The lowest section may straddle the end of the stem; the next is surely above the ground.
    ground = track and find_ground(cover, track.centre[1], float(track.radius_m[0]))
    if track and (ground or track.centre[0, 2] < bottom_m + 0.4 * extent_m):
        _refuse_plot(track, tracks, extent_m, source)
        start_m = _base(cover, track, ground)[2] + min(1.0, 0.1 * extent_m)
        track = _followed_from(cover, grid, track, start_m)
    else:
        track, ground = _stub(cover, source)
        message = "too few points lie on the stem to fit it, so DBH and volume are guesses"
        doubts.append(Doubt(message, THICKNESS))
    base = _base(cover, track, ground)
    standing = np.ones(len(height), bool)
    if ground is not None:
        clearance_m = np.clip(0.025 * (height.max() - base[2]), 0.05, _UNDERGROWTH_M)
        standing = height_above(ground, cover) > clearance_m
    if standing.sum() < FEWEST_POINTS // 4:
        raise _no_stem(source)
    # Sparse ground may have hidden how far the strays are from the tree.
    standing[standing] = ~are_strays(cover.spacings_m[standing])
    step_m = max(_FINEST_STEP_M, float(np.median(cover.spacings_m[standing])))
    centre, radius_m = _stations(_ended_on_points(cover, track), base, step_m)
    gap_m = nearest_neighbours(cover.patches, centre, 1)[1][:, 0] - radius_m
    return Stem(centre, radius_m, gap_m > step_m / 2, step_m, ground, standing, doubts)


def _main_track(tracks: list[Track]) -> Track | None:
    """The best attested of the long, thick tracks that start lowest."""
    most = max((track.votes for track in tracks), default=0)
    sizeable = [track for track in tracks if track.votes >= 0.2 * most]
    thickest_m = max((track.radius_m[0] for track in sizeable), default=0)
    sizeable = [track for track in sizeable if track.radius_m[0] >= 0.6 * thickest_m]
    lowest_m = min((track.centre[0, 2] for track in sizeable), default=np.inf)
    low = [t for t in sizeable if t.centre[0, 2] < lowest_m + 0.1 + 3 * t.radius_m[0]]
    return max(low, key=lambda track: track.votes, default=None)


def _refuse_plot(main: Track, tracks: list[Track], extent_m: float, source: str) -> None:
    feet = [main.centre[0]]
    for track in tracks:
        foot, span = track.centre[0], track.centre[-1] - track.centre[0]
        apart_m = min(np.hypot(*(foot - other)[:2]) for other in feet)
        from_main_m = np.hypot(*(foot - main.centre[0])[:2])
        top = track.centre[-1]
        hangs = top[2] < main.centre[-1, 2] and (
            np.linalg.norm(main.centre - top, axis=1).min() < 0.6 * from_main_m
        )
        if (
            not hangs
            and apart_m > _ONE_STOOL_M + main.radius_m[0]
            and foot[2] - main.centre[0, 2] < 0.05 * extent_m + 0.4 * from_main_m
            and span[2] > max(0.15 * extent_m, 0.9 * np.linalg.norm(span))
            and np.median(track.radius_m) > 0.3 * np.median(main.radius_m)
        ):
            feet.append(foot)
    if len(feet) > 1:
        raise InputError(
            f"{source}: holds at least {len(feet)} separate stems, so it is a plot and not "
            "one tree; cut each tree into a file of its own"
        )


def _stub(cover: Cover, source: str) -> tuple[Track, Ground | None]:
    """Where no stem can be fitted, take a narrow column of points under the crown for it."""
    patches = cover.patches
    extent_m = np.ptp(patches[:, 2])
    middle = np.array([*np.median(patches[:, :2], axis=0), np.quantile(patches[:, 2], 0.001)])
    ground = find_ground(cover, middle, 0.0)
    if ground is not None:
        patches = patches[height_above(ground, cover) > 0.02 * extent_m + 0.03]
    column = patches[patches[:, 2] < patches[:, 2].min(initial=np.inf) + 0.05 * extent_m]
    if len(column) >= 8:
        centre = np.median(column, axis=0)
        distance_m = np.hypot(*(column - centre)[:, :2].T)
        radius_m = float(np.median(distance_m))
        if radius_m < 0.01 * extent_m and np.ptp(patches[:, 2]) > 0.5 * extent_m:
            up = np.array([[0.0, 0, 1]])
            return Track(centre[None], up, np.array([radius_m + 1e-3]), 0), ground
    raise _no_stem(source)


def _no_stem(source: str) -> InputError:
    return InputError(
        f"{source}: no stem was found in the lower part of the cloud; it may be a crown alone, an "
        "airborne scan or no tree. Give a terrestrial scan of one whole tree with z up, "
        "and check --units"
    )


def _base(cover: Cover, track: Track, ground: Ground | None) -> Floats:
    """Where the axis meets the ground, or else where the stem's points end."""
    section = track.section(min(1, len(track.centre) - 1))
    centre, axis = np.array(section.centre), np.array(section.axis)
    if ground is not None:
        base = centre
        for _ in range(3):
            base = base + axis * (ground.height_m(base) - base[2]) / axis[2]
        return base
    within, along_m = near_axis(cover.patches, section, 1.5 * section.radius_m + cover.spacing_m)
    depths_m = np.sort(np.append(-along_m[within & (along_m < 0)], 0))
    breaks = np.flatnonzero(np.diff(depths_m) > max(0.3, 10 * cover.spacing_m))
    return centre - axis * depths_m[breaks[0] if len(breaks) else -1]


def _followed_from(cover: Cover, grid: Grid, track: Track, height_m: float) -> Track:
    """Follow the stem again from a set height, so that the seed that found it does not matter."""
    section = track.section(int(np.argmin(abs(track.centre[:, 2] - height_m))))
    x, y, z = (float(np.interp(height_m, track.centre[:, 2], along)) for along in track.centre.T)
    again = follow_stem(cover, grid, section._replace(centre=(x, y, z)))
    return again if again.votes > 0.8 * track.votes and len(again.centre) >= 3 else track


def _ended_on_points(cover: Cover, track: Track) -> Track:
    """The last section of a cropped stem may be centred beyond its end; draw it back."""
    section = track.section(-1)
    within, along_m = near_axis(cover.patches, section, 1.5 * section.radius_m + 0.01)
    along_m = along_m[within & (along_m < section.radius_m + cover.spacing_m)]
    centre = track.centre.copy()
    if len(along_m) and along_m.max() < 0:
        centre[-1] += along_m.max() * track.axis[-1]
        centre[:, 2] = np.minimum(centre[:, 2], centre[-1, 2])
    return track._replace(centre=centre)


def _stations(track: Track, base: Floats, step_m: float) -> tuple[Floats, Floats]:
    above = track.centre[:, 2] > base[2] + step_m / 2
    above[-1] = True
    top = track.centre[above]
    top[-1, 2] = max(top[-1, 2], base[2] + step_m)
    line = np.vstack([base, top])
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    at_m = np.arange(0, max(along_m[-1], 1.5 * step_m), step_m)
    centre = np.column_stack([np.interp(at_m, along_m, line[:, k]) for k in range(3)])
    return centre, np.interp(at_m, along_m[1:], track.radius_m[above])
