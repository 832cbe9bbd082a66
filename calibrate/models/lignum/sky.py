"""The standard overcast sky (Ross 1981), as beams from a few directions."""

from functools import lru_cache

import numpy as np

from calibrate.arrays import Floats


@lru_cache(maxsize=16)
def overcast_sky(
    layout: str, bands: int, sectors: int, radiation: float, blocked_percent: tuple[float, ...]
) -> Floats:
    """Rows of x, y, z towards the sky and the beam's MJ/m2, square to it.

    Unblocked, the beams give `radiation` on a horizontal plane. "equal-area" is the authors'
    division, with fewer sectors high up and one beam for the zenith; "equal-angle" has the
    same sectors in every band (Nikinmaa et al. 2003).
    """
    has_zenith = layout == "equal-area"
    beam_count = bands * sectors + 1
    cap = np.arccos(1 - 1 / beam_count) if has_zenith else 0.0
    edges = np.linspace(0, np.pi / 2 - cap, bands + 1)
    areas = np.diff(np.sin(edges))
    counts = np.full(bands, 2 if has_zenith else sectors)
    for _ in range(bands * sectors - counts.sum()):
        counts[np.argmax(areas / counts)] += 1

    rows = []
    for band, count in enumerate(counts):
        elevation = (edges[band] + edges[band + 1]) / 2
        level, rise = np.cos(elevation), np.sin(elevation)
        intensity = (1 + 2 * rise) * areas[band] / count
        for azimuth in 2 * np.pi * (np.arange(count) + band % 3 / 3) / count:
            rows.append((level * np.cos(azimuth), level * np.sin(azimuth), rise, intensity))
    if has_zenith:
        rows.append((0.0, 0.0, 1.0, 3 / beam_count))
    beams = np.array(rows)
    beams[:, 3] *= radiation / (beams[:, 2] * beams[:, 3]).sum()
    if blocked_percent:
        beams[:, 3] *= 1 - np.repeat(blocked_percent, [*counts, int(has_zenith)]) / 100
    return beams
