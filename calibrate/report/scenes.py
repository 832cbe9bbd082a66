"""Trees packed small, for the page's 3D view to unpack."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from calibrate.report.colours import NEEDLE_COLOUR, WOOD_COLOUR
from calibrate.report.shown_fits import View
from calibrate.tree.table import Tree

SEGMENT_BUDGET = 350_000  # At 21 bytes each, which keeps the page under 20 MB.
_MOST_SEGMENTS = 60_000  # Of one tree, so that it still turns smoothly.
_LARGEST = np.iinfo(np.int16).max


def scene_document(views: Sequence[View]) -> dict[str, Any]:
    trees = {id(pane.tree): pane.tree for view in views for pane in view.panes}
    most = min(_MOST_SEGMENTS, SEGMENT_BUDGET // len(trees))
    numbers = {identity: number for number, identity in enumerate(trees)}
    return {
        "colours": {"wood": WOOD_COLOUR, "needles": NEEDLE_COLOUR},
        "trees": [_packed(tree, most) for tree in trees.values()],
        "views": [
            [
                {
                    "tree": numbers[id(pane.tree)],
                    "title": pane.title,
                    "detail": pane.detail
                    + f"; {most:,} of {len(pane.tree):,} segments drawn" * (len(pane.tree) > most),
                }
                for pane in view.panes
            ]
            for view in views
        ],
    }


def _packed(tree: Tree, most: int) -> dict[str, Any]:
    """Eight 16-bit numbers a segment, thickest first: start, end, radius, and 1 if in leaf."""
    rows = np.argsort(-tree.radius_m, kind="stable")
    if len(rows) > most:  # The thickest, and an even sample of the rest so as to keep the crown.
        rest = np.linspace(most // 4, len(rows) - 1, most - most // 4).astype(int)
        rows = np.concatenate([rows[: most // 4], rows[rest]])
    ends = np.hstack([tree.start[rows], tree.end[rows]]) - np.tile(tree.start[0], 2)
    unit_m = max(np.abs(ends).max(), 1e-6) / _LARGEST
    radius_unit_m = max(tree.radius_m.max(), 1e-6) / _LARGEST
    columns = [ends / unit_m, tree.radius_m[rows] / radius_unit_m, tree.needle_area_m2[rows] > 0]
    return {
        "unit": float(unit_m),
        "radiusUnit": float(radius_unit_m),
        "height": float(ends[:, [2, 5]].max()),
        "reach": float(np.abs(ends[:, [0, 1, 3, 4]]).max()),
        "segments": base64.b64encode(
            np.column_stack(columns).round().astype("<i2").tobytes()
        ).decode(),
    }
