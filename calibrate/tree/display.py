"""A tree as a notebook shows it: a sketch from the side, and its measurements."""

import numpy as np

from calibrate import notebook
from calibrate.tree.quantities import measure, name_with_unit
from calibrate.tree.segments import Segments

_MOST_DRAWN = 5000  # segments, so that a saved notebook stays small
_SIDE_PX = 300


def tree_html(tree: Segments) -> str:
    values = {
        name_with_unit(name): "unknown" if value is None else f"{value:.4g}"
        for name, value in measure(tree).items()
        if name not in ("length_share", "segments")
    }
    drawn = f", of which {_MOST_DRAWN:,} are drawn" * (len(tree) > _MOST_DRAWN)
    table = notebook.facts(values | {"segments": f"{len(tree):,}{drawn}"})
    return f'<div style="display:flex;gap:2em;align-items:center">{_sketch(tree)}{table}</div>'


def _sketch(tree: Segments) -> str:
    rows = np.argsort(tree.order, kind="stable")[:_MOST_DRAWN]
    ends_m = np.stack([tree.start[rows], tree.end[rows]], axis=1)[..., ::2] * (1, -1)
    ends_m -= ends_m.min(axis=(0, 1))
    ends_px = ends_m * _SIDE_PX / (ends_m.max() or 1.0) + 1
    has_needles, paths = tree.needle_area_m2[rows] > 0, []
    for colour, own in (("#8a6440", ~has_needles), ("#3c8a4e", has_needles)):
        lines = "".join(
            "M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*line) for line in ends_px[own].reshape(-1, 4)
        )
        paths.append(f'<path stroke="{colour}" d="{lines}"/>')
    width, height = ends_px.max(axis=(0, 1)) + 1
    return f'<svg width="{width:.0f}" height="{height:.0f}">{"".join(paths)}</svg>'
