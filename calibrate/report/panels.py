"""Figures made of equal panels: saved whole for print, and cut apart to flow on a page."""

import base64
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from calibrate.atomic import replacing

INK, GREY, PALE = "#1f2428", "#848c94", "#d5d9dd"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#d55e00", "#6b5b45", "#b8ad25")
MAIN, CONTRAST = COLOURS[0], COLOURS[5]
DPI = 200
FORMATS = ("pdf", "png")

_INCHES_PER_LETTER = 0.068
_STYLE: dict[str, Any] = {
    "font.size": 8.5,
    "text.parse_math": False,  # Labels are the user's text, dollar signs and all.
    "text.color": INK,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#eceef0",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.handlelength": 1.4,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    **{f"{axis}tick.color": GREY for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
    **{f"{axis}tick.labelsize": 8 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
}


@dataclass(frozen=True)
class Panel:
    """A part of a saved figure, as a page embeds it."""

    figure: str
    description: str
    source: str
    width: int
    height: int


@contextmanager
def figure_style() -> Iterator[None]:
    """The same figures whatever the user's own settings of matplotlib are."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The page has the label in full.
        yield


class Sheet:
    """A grid of panels. Sizes are in inches, and fixed, which is much quicker than fitting them."""

    def __init__(
        self,
        name: str,
        count: int,
        *,
        size: tuple[float, float] = (3.5, 2.6),
        columns: int = 3,
        left: float = 0.66,
        top: float = 0.32,
        bottom: float = 0.48,
    ) -> None:
        self.name, self._count, self._left, self._top, self._bottom = name, count, left, top, bottom
        self._width, self._height = (round(side * DPI) / DPI for side in size)
        self._rows = math.ceil(count / columns)
        self._columns = math.ceil(count / self._rows)
        self._figure = Figure((self._columns * self._width, self._rows * self._height), DPI)
        self._descriptions: list[str] = []

    def panel(self, description: str, *, title: str = "", x: str = "", y: str = "") -> Axes:
        """Start the next panel. `description` is for readers who cannot see it."""
        row, column = divmod(len(self._descriptions), self._columns)
        self._descriptions.append(description)
        width, height = self._width - self._left - 0.2, self._height - self._top - self._bottom
        corner = (
            column * self._width + self._left,
            (self._rows - 1 - row) * self._height + self._bottom,
        )
        box = np.array([*corner, width, height]) / np.tile(self._figure.get_size_inches(), 2)
        axes = self._figure.add_axes(tuple(box))
        axes.set_title(shortened(title, width))
        axes.set_xlabel(shortened(x, width + 0.3))
        axes.set_ylabel(shortened(y, height + 0.6))
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        # Placed by hand, since matplotlib would lay out every tick again to find their room.
        axes.xaxis.set_label_coords(0.5, -0.26 / height)
        axes.yaxis.set_label_coords(-(self._left - 0.17) / width, 0.5)
        return axes

    def save(self, folder: Path, footnote: str = "") -> list[Panel]:
        """The footnote is for a figure that is seen without its page."""
        corner = self._figure.dpi_scale_trans
        self._figure.text(0.04, 0.03, footnote, color=GREY, fontsize=6, transform=corner)
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        with replacing(folder / f"{self.name}.png", or_beside=True) as partial:
            image.save(partial, dpi=(DPI, DPI), compress_level=2)
        with replacing(folder / f"{self.name}.pdf", or_beside=True) as partial:
            self._figure.savefig(partial, dpi=DPI, metadata={"CreationDate": None})
        width, height, panels = round(self._width * DPI), round(self._height * DPI), []
        for number, description in enumerate(self._descriptions):
            top, left = number // self._columns * height, number % self._columns * width
            part = io.BytesIO()
            image.crop((left, top, left + width, top + height)).save(part, "png", compress_level=2)
            source = f"data:image/png;base64,{base64.b64encode(part.getvalue()).decode()}"
            panels.append(Panel(self.name, description, source, width, height))
        return panels


def shortened(label: str, inches: float = 2.2) -> str:
    """One line that fits so many inches. The middle goes, since names differ at their ends."""
    label, letters = " ".join(label.split()), max(int(inches / _INCHES_PER_LETTER), 8)
    half = (letters - 1) // 2
    return label if len(label) <= letters else f"{label[:half]}…{label[-half:]}"


def rows_sheet(
    name: str, count: int, labels: Sequence[str], rows: int, legend_rows: int = 0
) -> Sheet:
    """A sheet whose panels have a labelled row for each item."""
    left = 0.25 + _INCHES_PER_LETTER * max(len(shortened(label)) for label in labels)
    bottom = 0.48 + (0.1 + 0.17 * legend_rows) * bool(legend_rows)
    height = 0.32 + bottom + max(0.21 * rows, 0.7)
    return Sheet(name, count, size=(max(4.4, left + 2.6), height), left=left, bottom=bottom)


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    """Row 0 is at the top."""
    axes.set_yticks(range(len(labels)), [shortened(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")


def legend_below(axes: Axes, columns: int) -> None:
    """In the room that `rows_sheet` leaves for it."""
    if not axes.get_legend_handles_labels()[0]:
        return
    height = axes.get_position().height * axes.figure.bbox.height / DPI
    anchor = (1, -0.42 / height)
    axes.legend(
        loc="upper right", bbox_to_anchor=anchor, ncols=columns, columnspacing=1, borderpad=0
    )


def scale_for_losses(axes: Axes, which: Literal["x", "y"], losses: ArrayLike) -> None:
    """Logarithmic if the losses span a wide range and none is 0, with plain numbers as ticks."""
    known = np.asarray(losses, dtype=float).ravel()
    known = known[np.isfinite(known)]
    if len(known) and known.max() > 8 * known.min() > 0:
        axis = axes.xaxis if which == "x" else axes.yaxis
        axes.set(**{f"{which}scale": "log"})
        narrow = known.max() < 60 * known.min()
        steps = (1.0, 2.0, 5.0) if narrow else (1.0,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=9 if narrow else 5))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
