"""A tree drawn from the side."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from calibrate.atomic import replacing
from calibrate.report.colours import NEEDLE_COLOUR, ORDER_COLOURS, WOOD_COLOUR
from calibrate.tree.table import Tree


def draw_tree(axes: Axes, tree: Tree, *, by_order: bool = True, offset_m: float = 0.0) -> None:
    """Draw x against z, from the stem base: coloured by order, or as wood and green needles."""
    origin = tree.start[0] - (offset_m, 0, 0)
    start, end = (tree.start - origin)[:, ::2], (tree.end - origin)[:, ::2]
    along = end - start
    across = along[:, ::-1] * (1, -1) / np.maximum(np.linalg.norm(along, axis=1), 1e-9)[:, None]
    across *= tree.radius_m[:, None]
    if by_order:
        colours = np.array(ORDER_COLOURS)[np.minimum(tree.order, len(ORDER_COLOURS)) - 1].tolist()
    else:
        colours = [WOOD_COLOUR]
        foliated = np.stack([start, end], axis=1)[tree.needle_area_m2 > 0]
        axes.add_collection(
            LineCollection(list(foliated), colors=NEEDLE_COLOUR, linewidths=2, alpha=0.4, zorder=2)
        )
    outlines: Any = np.stack([start - across, start + across, end + across, end - across], axis=1)
    axes.add_collection(
        PolyCollection(
            outlines, facecolors=colours, edgecolors=colours, linewidths=0.35, snap=False
        )
    )
    axes.set_aspect("equal")
    axes.autoscale_view()


def save_tree_figure(tree: Tree, path: Path, title: str) -> None:
    figure = Figure(figsize=(5, 8), layout="constrained")
    axes = figure.subplots()
    draw_tree(axes, tree, by_order=False)
    axes.set(xlabel="distance (m)", ylabel="height (m)", adjustable="datalim")
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130)
