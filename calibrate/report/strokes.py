"""Painting thousands of thick lines with smooth edges, in a tenth of the time that Pillow takes."""

import math

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import kernel

_THINNEST_PX = 0.35  # half the width of the thinnest line that still shows its colour


@kernel
def paint_strokes(picture: Integers, ends_px: Floats, radius_px: Floats, colours: Floats) -> None:
    """Paint in order onto (height, width, 3) bytes. A row of `ends_px` is x, y, x, y."""
    height, width = picture.shape[:2]
    for k in range(len(ends_px)):
        x0, y0, x1, y1 = ends_px[k, 0], ends_px[k, 1], ends_px[k, 2], ends_px[k, 3]
        radius, length = max(radius_px[k], _THINNEST_PX), math.hypot(x1 - x0, y1 - y0) + 1e-9
        cos, sin, reach = (x1 - x0 + 1e-9) / length, (y1 - y0) / length, radius + 2
        for y in range(max(int(min(y0, y1) - reach), 0), min(int(max(y0, y1) + reach), height)):
            for x in range(max(int(min(x0, x1) - reach), 0), min(int(max(x0, x1) + reach), width)):
                along = (x + 0.5 - x0) * cos + (y + 0.5 - y0) * sin
                aside = abs((y + 0.5 - y0) * cos - (x + 0.5 - x0) * sin)
                # Each end reaches half a pixel farther, so that no seam shows between two lines.
                cover = min(radius + 0.5 - aside, along + 1, length - along + 1, 1.0)
                if cover > 0:
                    for c in range(3):
                        picture[y, x, c] = (1 - cover) * picture[y, x, c] + cover * colours[k, c]
