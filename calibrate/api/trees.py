"""Reading and writing trees."""

from pathlib import Path

from calibrate.errors import warn
from calibrate.formats import trees
from calibrate.outputs import refuse_replacing
from calibrate.tree.table import Tree


def read_tree(
    path: str | Path, *, model: int | None = None, units: str | None = None, needles: bool = False
) -> Tree:
    """Read a cylinder model, telling its format from its content.

    Parameters
    ----------
    path
        Our CSV; a TreeQSM, SimpleForest, aRchi, rTwig, PyTLidar, raycloudtools or Sylva model;
        LIGNUM XML; an OpenAlea MTG; or a table of id, parent, start, end and radius.
    model
        Which model or tree of the file, from 1; by default the optimal one or else the first.
    units
        The file's unit of length, such as "cm", where it is not the metre.
    needles
        Give a bare model the needles of a Scots pine, by the shoot allometry.

    Returns
    -------
    Tree
        The tree, in metres.

    Examples
    --------
    >>> import calibrate, pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "pine.csv")
    >>> calibrate.write_tree(calibrate.simulate(years=2).tree, path)
    >>> calibrate.read_tree(path)
    <Tree of 16 segments>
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
    tree
        A measured or simulated tree.
    path
        The file to write.
    format
        "csv", "mat" (TreeQSM), "xml" (LIGNUM), "mtg", "ply" or "obj"; by default the suffix.

    Returns
    -------
    None

    Examples
    --------
    >>> import calibrate, pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "pine.mtg")
    >>> calibrate.write_tree(calibrate.simulate(years=2).tree, path)
    >>> calibrate.read_tree(path)
    <Tree of 16 segments>
    """
    refuse_replacing(Path(path))
    trees.write_tree(tree, Path(path), format=format)
