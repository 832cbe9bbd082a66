"""Signs that the cylinders are not the tree that the user meant."""

import numpy as np

from calibrate.arrays import Floats
from calibrate.scan.doubt import EVERYTHING, Doubt
from calibrate.scan.internodes import Internodes
from calibrate.scan.quality import residuals_m
from calibrate.tree.measurements import height_m, subtree_totals

# The stem's radius over the root of the length it bears. Real and simulated trees have 2 to 15 mm.
_LEAST_PIPE_M = 0.0016
_LYING = 1.3  # Even a spreading crown is about as wide one way as the other.
_NO_STEM = "the cloud may be a crown without its stem, or z may not point up"


def find_doubts(
    internodes: Internodes, outgrown_m: float, standing: Floats, unreached: float, step_m: float
) -> list[Doubt]:
    """`standing` are the patches clear of the ground, and `unreached` the share left out."""
    tree = internodes.tree
    length_m, tall_m = float(tree.length_m.sum()), height_m(tree)
    above_base_m = standing[:, 2] - tree.start[0, 2]
    top_share = tall_m / max(np.quantile(above_base_m, 0.999), step_m)
    below = (above_base_m < -step_m).mean()
    sample = standing[:: len(standing) // 5000 + 1]
    near = np.isfinite(residuals_m(sample, tree, 2 * step_m)).mean()
    bridged = internodes.bridged_m / length_m
    stem = tree.order == 1
    butt_m, bole_m = np.interp(
        [0.1 * tall_m, 0.35 * tall_m], np.cumsum(tree.length_m[stem]), tree.radius_m[stem]
    )
    limbs_m = subtree_totals(tree.parent, tree.length_m)[~stem]
    extent_m = np.ptp(np.quantile(sample, [0.002, 0.998], axis=0), axis=0)
    longest = int(np.argmax(extent_m))
    signs = (
        (
            longest < 2 and extent_m[longest] > _LYING * np.median(extent_m),
            f"the cloud is much longer along {'xyz'[longest]} than it is tall or wide; "
            "if its stem lies that way, turn the cloud so that z points up",
        ),
        (
            limbs_m.max(initial=0) > 0.8 * length_m,
            f"nearly all of the tree is on one limb of what was taken for the stem; {_NO_STEM}",
        ),
        (
            butt_m < _LEAST_PIPE_M * np.sqrt(length_m) or outgrown_m > 0.2 * tall_m,
            f"what was taken for the stem is too thin for the branches it bears; {_NO_STEM}",
        ),
        (bole_m < 0.3 * butt_m, f"the stem all but ends in the lowest third; {_NO_STEM}"),
        (below > 0.25, f"{below:.0%} of the tree is below its stem base; {_NO_STEM}"),
        (
            unreached > 0.1,
            f"{unreached:.0%} of what stands above the ground is not joined to the stem and was "
            "left out; cut other plants from the cloud, and check that the stem is in it",
        ),
        (
            near + unreached < 0.8,
            f"only {near:.0%} of what stands above the ground is near a cylinder; "
            "check in the picture that the cloud is a tree",
        ),
        (
            top_share < 0.9,
            f"the tree reaches only {top_share:.0%} of the cloud's height; "
            "check the picture for a gap in the stem or a taller neighbour",
        ),
        (
            bridged > 0.35,
            f"{bridged:.0%} of the branch length crosses gaps in the cloud, "
            "so its orders and needles are uncertain; a denser scan would mend that",
        ),
        (tall_m > 70, f"the tree is {tall_m:.0f} m tall; if it is not, give --units"),
    )
    return [Doubt(message, EVERYTHING) for shown, message in signs if shown]
