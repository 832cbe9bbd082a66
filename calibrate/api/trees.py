"""Reading and writing trees."""

from pathlib import Path

from calibrate.errors import warn
from calibrate.formats import trees
from calibrate.tree.table import Tree


def read_tree(
    path: str | Path, *, model: int | None = None, units: str | None = None, needles: bool = False
) -> Tree:
    """Read a cylinder model, telling its format from its content.

    Parameters
    ----------
    path : our CSV; a TreeQSM, SimpleForest, aRchi, rTwig, PyTLidar, raycloudtools or Sylva model;
        LIGNUM XML; an OpenAlea MTG; or a table of id, parent, start, end and radius
    model : which model or tree of the file, from 1; by default the optimal one or else the first
    units : the file's unit of length, such as "cm", where it is not the metre
    needles : give a bare model the needles of a Scots pine, by the shoot allometry
    """
    tree = trees.read_tree(Path(path), model=model, units=units)
    if not needles:
        return tree
    if (tree.needle_area_m2 > 0).any() or (tree.needle_mass_kg > 0).any():
        warn(f"{path}: has needles already; kept them")
        return tree
    from calibrate.scan.allometry import add_needles

    return add_needles(tree)


def write_tree(tree: Tree, path: str | Path, *, format: str | None = None) -> None:
    """Write a tree in its own coordinates.

    Parameters
    ----------
    format : "csv", "mat" (TreeQSM), "xml" (LIGNUM), "mtg", "ply" or "obj"; by default the suffix
    """
    trees.write_tree(tree, Path(path), format=format)
