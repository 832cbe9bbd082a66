"""Trees in the formats of other programs, and in ours."""

from calibrate.formats.trees.reading import is_tree, read_pair, read_tree
from calibrate.formats.trees.writing import FORMATS, output_format, write_tree

__all__ = ["FORMATS", "is_tree", "output_format", "read_pair", "read_tree", "write_tree"]
