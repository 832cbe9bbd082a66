"""Trees as triangle meshes, for CloudCompare and Blender."""

from pathlib import Path

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.tree.table import Tree

SIDES = 12


def triangles(tree: Tree) -> tuple[Floats, Integers]:
    """The vertices and outward faces of a closed prism for each segment."""
    helper = np.eye(3)[abs(tree.axis).argmin(axis=1)]
    across = np.cross(tree.axis, helper)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    angle = np.linspace(0, 2 * np.pi, SIDES, endpoint=False)[None, :, None]
    ring = np.cos(angle) * across[:, None] + np.sin(angle) * np.cross(tree.axis, across)[:, None]
    ring *= tree.radius_m[:, None, None]
    vertices = np.concatenate([tree.start[:, None] + ring, tree.end[:, None] + ring], axis=1)

    faces = []
    for this in range(SIDES):
        following = (this + 1) % SIDES
        faces += [(this, following, SIDES + following), (this, SIDES + following, SIDES + this)]
        if this and following:
            faces += [(0, following, this), (SIDES, SIDES + this, SIDES + following)]
    first_vertex = 2 * SIDES * np.arange(len(tree))
    return vertices.reshape(-1, 3), (first_vertex[:, None, None] + faces).reshape(-1, 3)


def write_ply(tree: Tree, path: Path, note: str) -> None:
    """Binary, with doubles so that map coordinates keep their millimetres."""
    vertices, faces = triangles(tree)
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *([f"comment {note}"] if note else []),
        f"element vertex {len(vertices)}",
        *(f"property double {x}" for x in "xyz"),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    with path.open("wb") as stream:
        stream.write("\n".join(header).encode("ascii", "replace"))
        stream.write(vertices.astype("<f8").tobytes())
        stream.write(records.tobytes())


def write_obj(tree: Tree, path: Path, note: str) -> None:
    vertices, faces = triangles(tree)
    with path.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write(f"# {note}\n" if note else "")
        np.savetxt(stream, vertices, "v %.6f %.6f %.6f")
        np.savetxt(stream, faces + 1, "f %d %d %d")
