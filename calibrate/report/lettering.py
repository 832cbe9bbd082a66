"""Type and ticks for the pictures that Pillow draws."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import ImageFont

from calibrate.arrays import Floats

_CLOSEST_TICKS_PX = 70


def load_font(size_px: int) -> ImageFont.FreeTypeFont:
    """The typeface of the other figures. Pillow's own has few letters beyond ASCII."""
    package = find_spec("matplotlib")
    assert package and package.origin
    # Given a bare name, Pillow looks among the system's fonts, where distributions move it to.
    bundled = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(bundled if bundled.exists() else bundled.name, size_px)


def fitted(text: str, font: ImageFont.FreeTypeFont, width_px: int) -> str:
    """Printable text, without as much of its start as does not fit."""
    text = "".join(filter(str.isprintable, text))
    while font.getlength(text) > width_px:
        text = "…" + text[2:]
    return text


def round_ticks(low_m: float, high_m: float, px_per_m: float) -> Floats:
    least_m = _CLOSEST_TICKS_PX / px_per_m
    steps_m = 10 ** np.floor(np.log10(least_m)) * np.array([1, 2, 5, 10])
    step_m = steps_m[steps_m >= least_m][0]
    return step_m * np.arange(int(np.ceil(low_m / step_m)), int(np.floor(high_m / step_m)) + 1)
