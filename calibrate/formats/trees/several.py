"""Choosing one tree from cylinders of several, which are offered as models are."""

from dataclasses import replace

import numpy as np

from calibrate.arrays import Integers
from calibrate.formats.trees.cylinders import Cylinders, choose_model
from calibrate.formats.trees.topology import roots_of

# A loose piece is a tree of its own, and no filtered limb, if it is all of these.
_LEAST_HEIGHT_SHARE = 0.2  # of the whole model's
_FOOT_SHARE, _FOOT_SLOPE = 0.05, 0.3  # its foot above the lowest: by the height, and by distance
_APART_RADII, _APART_SHARE = 4.0, 0.05  # from every other foot: in its radii, and by the height
_UPRIGHT = 0.8  # the rise of its wood's mean direction


def one_tree(cylinders: Cylinders, model: int | None) -> Cylinders:
    """Where no column names the trees, they are told apart by their separate feet."""
    feet = _feet(cylinders)
    chosen = choose_model(cylinders.source, max(len(feet), 1), model, kind="trees")
    if len(feet) < 2:
        return cylinders
    places = cylinders.start[roots_of(cylinders.parent), None, :2]
    nearest = np.linalg.norm(places - cylinders.start[feet, :2], axis=2).argmin(axis=1)
    rows = np.flatnonzero(nearest == chosen)
    parent = cylinders.parent[rows]
    return replace(
        cylinders,
        place=lambda row: cylinders.place(int(rows[row])),
        parent=np.where(parent < 0, -1, np.searchsorted(rows, parent)),
        order=None if cylinders.order is None else cylinders.order[rows],
        optional={name: values[rows] for name, values in cylinders.optional.items()},
        **{name: getattr(cylinders, name)[rows] for name in ("start", "axis", "length", "radius")},
    )


def _feet(cylinders: Cylinders) -> Integers:
    start, radius, roots = cylinders.start, cylinders.radius, np.flatnonzero(cylinders.parent < 0)
    if len(roots) < 2 or ((root := roots_of(cylinders.parent)) < 0).any():
        return roots[:1]
    with np.errstate(all="ignore"):  # Faulty values are reported later.
        axis = np.nan_to_num(cylinders.axis / np.linalg.norm(cylinders.axis, axis=1)[:, None])
        top, way = np.full(len(root), -np.inf), np.zeros_like(axis)
        np.maximum.at(top, root, start[:, 2] + axis[:, 2] * cylinders.length)
        np.add.at(way, root, axis * (radius**2 * cylinders.length)[:, None])
        height = top.max() - start[:, 2].min()
        stands = way[roots, 2] > _UPRIGHT * np.linalg.norm(way[roots], axis=1)
        stands &= top[roots] - start[roots, 2] > _LEAST_HEIGHT_SHARE * height
        feet: list[int] = []
        for row in sorted(roots[stands], key=lambda row: start[row, 2]):
            offset = start[row] - start[feet]
            apart = np.hypot(offset[:, 0], offset[:, 1])
            is_low = (offset[:, 2] < _FOOT_SHARE * height + _FOOT_SLOPE * apart).all()
            if is_low and (apart > _APART_RADII * radius[row] + _APART_SHARE * height).all():
                feet.append(row)
    return np.sort(np.array(feet, np.int64))
