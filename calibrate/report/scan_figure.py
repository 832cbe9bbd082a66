"""A scan beside the cylinders made from it."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline

from calibrate.atomic import replacing
from calibrate.report.tree_figure import ORDER_COLOURS
from calibrate.scan.pipeline import Segmentation
from calibrate.tree.table import Tree

_TALLEST_IN = 8.0
_WIDEST_IN = 6.0
_GAP_IN = 0.25
_LEFT_IN, _RIGHT_IN, _BOTTOM_IN, _TOP_IN = 0.7, 0.2, 0.85, 0.75


def save_scan_figure(result: Segmentation, path: Path, name: str) -> None:
    """Draw both from the same side and to the same scale, from the stem base."""
    tree, quality = result.tree, result.quality
    points = (result.preview - tree.start[0])[:, ::2]
    ends = (np.vstack([tree.start, tree.end]) - tree.start[0])[:, ::2]
    seen = np.vstack([ends, np.quantile(points, [0.001, 0.999], axis=0)])
    size_m = 1.06 * np.ptp(seen, axis=0)
    size_m[0] = max(size_m[0], 0.35 * size_m[1])
    low, high = (seen.min(axis=0) + seen.max(axis=0) + np.outer([-1, 1], size_m)) / 2
    # Placed by hand, since a layout engine would draw the thousands of cylinders twice.
    panel_in = size_m * min(_WIDEST_IN / size_m[0], _TALLEST_IN / size_m[1])
    width_in = _LEFT_IN + 2 * panel_in[0] + _GAP_IN + _RIGHT_IN
    height_in = _BOTTOM_IN + panel_in[1] + _TOP_IN
    figure = Figure(figsize=(width_in, height_in))
    cloud, cylinders = (
        figure.add_axes(
            (left / width_in, _BOTTOM_IN / height_in, *(panel_in / (width_in, height_in)))
        )
        for left in (_LEFT_IN, _LEFT_IN + panel_in[0] + _GAP_IN)
    )
    dot_size = float(np.clip(300 / np.sqrt(len(points)), 0.9, 2.2))
    cloud.plot(*points.T, ".", color="#444444", markersize=dot_size, markeredgewidth=0)
    _draw_orders(cylinders, tree)
    for axes, title in (
        (cloud, f"{quality['points']:,} points"),
        (cylinders, f"{len(tree):,} cylinders"),
    ):
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="distance (m)")
        axes.locator_params(nbins=5)
        axes.set_title(title, fontsize=9, y=1)
        axes.spines[["top", "right"]].set_visible(False)
    cloud.set_ylabel("height (m)")
    cylinders.tick_params(labelleft=False)
    orders = min(int(tree.order.max()), len(ORDER_COLOURS))
    labels = ["stem", "order 2", *map(str, range(3, len(ORDER_COLOURS))), "higher"][:orders]
    handles = [Line2D([], [], color=colour, linewidth=3) for colour in ORDER_COLOURS[:orders]]
    figure.legend(
        handles, labels, loc="lower center", ncols=orders, frameon=False, fontsize=8, handlelength=1
    )
    kind = " (simulated)" if quality["simulated"] else ""
    notes = "; see its warnings" if quality["warnings"] else ""
    figure.suptitle(
        f"{name}{kind}\n{quality['explained_share']:.1%} of points within 2 cm{notes}",
        y=1 - 0.08 / height_in,
        fontsize=10,
        parse_math=False,
    )
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130, pil_kwargs={"compress_level": 1})


def _draw_orders(axes: Axes, tree: Tree) -> None:
    """One outline per order, the stem in front, so that twigs by the thousand do not hide it."""
    start, end = (tree.start - tree.start[0])[:, ::2], (tree.end - tree.start[0])[:, ::2]
    turn = np.arctan2(tree.axis[:, 2], tree.axis[:, 0])
    side = np.column_stack([np.sin(turn), -np.cos(turn)]) * tree.radius_m[:, None]
    corners = np.stack([start - side, start + side, end + side, end - side], axis=1)
    shade = np.minimum(tree.order, len(ORDER_COLOURS)) - 1
    for index in np.unique(shade)[::-1]:
        outline = Outline.make_compound_path_from_polys(corners[shade == index])
        axes.add_artist(
            PathPatch(
                outline, color=ORDER_COLOURS[index], linewidth=0.35, joinstyle="bevel", snap=False
            )
        )
