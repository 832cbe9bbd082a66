"""Where the live crown begins. The twigs of dead limbs scatter points a little as needles do."""

import numpy as np

from calibrate.arrays import Floats
from calibrate.notes import Note
from calibrate.scan.allometry import limb_of, on_stubs
from calibrate.scan.cylinders.foliage import SPARSE_STEP_M
from calibrate.scan.cylinders.internodes import Internodes
from calibrate.scan.skeleton.branches import Tracing
from calibrate.scan.stem.main_stem import Stem
from calibrate.tree.measurements import height_m

_STUB_SHARE = 0.02  # of the largest limb above; scatter round so small a limb is bark or lichen
# The share of a dead limb's length that may seem to be in needle. It is the least where the points
# are a sleeve of needles apart, and the most at three sleeves, where twigs blur into each other.
_SPACINGS_SLEEVES, _FALSE_SHARES = (1.0, 3.0), (0.05, 0.3)
_PLAIN_SHARE = 0.6  # of a typical limb's share in needle; no dead limb seems to have so much
_BREAK_M = 0.6  # This much stem with dead limbs, about two whorls, ends the crown.
_NOISE_SPACINGS = 4.0  # Noise blurs twigs as points this many deviations apart would.
# A crown fades out below, over at most so many metres, and such a share of its length.
_FRINGE_M, _FRINGE_SHARE = 1.2, 0.3
_FRINGE_RATIO = 1.4  # A live limb there has this many times the share of the dead ones just below.
_SPARSE_SLEEVES = 2.5  # With points farther apart, a thin live limb and a dead one look alike.
_UNSURE_SHARE = 0.2  # Limbs that seem to have this share in needle are not surely dead.
_NOTABLE_SHARE = 0.05  # of the height; a crown base that is uncertain by less is not spoken of


def live_foliage_m(
    internodes: Internodes, tracing: Tracing, spacings_m: Floats, sleeve_m: float, stem: Stem
) -> tuple[Floats, list[Note]]:
    """The foliated length of each cylinder, without that on stubs and below the live crown.

    `spacings_m` are those of the patches, and `sleeve_m` is the depth of the needles on a shoot.
    """
    tree = internodes.tree
    foliated_m = internodes.foliated_m * ~on_stubs(tree, _STUB_SHARE)
    limb = limb_of(tree)
    limbs = np.unique(limb[limb > 0])
    limbs = limbs[np.argsort(-tree.start[limbs, 2], kind="stable")]
    needles_m, length_m = (
        np.bincount(limb, each)[limbs].astype(float) for each in (foliated_m, tree.length_m)
    )
    if not (needles_m.any() and tracing.on_branches.any()):
        return foliated_m, []
    joint_m = tree.start[limbs, 2] - tree.start[0, 2]
    patch_limb = limb[internodes.cylinder[tracing.station[tracing.on_branches]]]
    spacings_m = spacings_m[tracing.on_branches]
    total_m, patches = (
        np.bincount(patch_limb, each, len(tree))[limbs] for each in (spacings_m, None)
    )
    spacing_m = np.maximum(total_m / np.maximum(patches, 1), np.median(spacings_m))
    blur = np.hypot(spacing_m, _NOISE_SPACINGS * stem.noise_m) / sleeve_m
    false_share = np.interp(blur, _SPACINGS_SLEEVES, _FALSE_SHARES)
    base_m = _crown_base_m(joint_m, needles_m, length_m, false_share, height_m(tree))
    lowest_m, is_below = joint_m[needles_m > 0].min(), joint_m < base_m
    is_notable = bool(base_m - lowest_m > _NOTABLE_SHARE * height_m(tree))
    limbs_named = f"the limbs from {lowest_m:.1f} to {base_m:.1f} m"
    if stem.step_m > SPARSE_STEP_M or np.median(spacings_m) > _SPARSE_SLEEVES * sleeve_m:
        message = (
            f"{limbs_named} may be dead, but the cloud is too sparse to show it, so they count "
            "as crown; a denser scan would give the base of the live crown"
        )
        doubt = Note("dead-limbs-in-crown", message, spoils=("crown_base_m",))
        return foliated_m, [doubt] * is_notable
    is_unsure = bool(needles_m[is_below].sum() > _UNSURE_SHARE * length_m[is_below].sum())
    message = (
        f"{limbs_named} were taken for dead, but in this cloud their twigs look much like "
        "needles; check the crown base in the picture"
    )
    rises_m = np.where(limb > 0, tree.start[limb, 2], tree.end[:, 2]) - tree.start[0, 2]
    doubt = Note("crown-base-unclear", message, spoils=("crown_base_m",))
    return foliated_m * (rises_m >= base_m), [doubt] * (is_notable and is_unsure)


def _crown_base_m(
    joint_m: Floats, needles_m: Floats, length_m: Floats, false_share: Floats, top_m: float
) -> float:
    """The limbs are given from the highest down.

    The crown goes down in three stages: as far as limbs are plainly in needle; on from there,
    without a break, while they have more than dead limbs would seem to; and then into its fringe.
    """

    def gains_m(share: Floats | float, below_m: float) -> Floats:
        return np.cumsum((needles_m - share * length_m) * (joint_m < below_m))

    def lowest_gaining_m(gain_m: Floats, otherwise_m: float) -> float:
        return float(joint_m[np.argmax(gain_m)]) if gain_m.max(initial=0) > 0 else otherwise_m

    typical_share = np.average(needles_m / (length_m + 1e-9), weights=needles_m)
    base_m = lowest_gaining_m(gains_m(_PLAIN_SHARE * typical_share, np.inf), joint_m[0])
    gain_m = gains_m(false_share, base_m)
    best_m = np.minimum.accumulate(
        np.where(gain_m >= np.maximum.accumulate(gain_m), joint_m, np.inf)
    )
    base_m = lowest_gaining_m(gain_m[np.cumsum(best_m - joint_m > _BREAK_M) == 0], base_m)
    fringe_m = base_m - min(_FRINGE_M, _FRINGE_SHARE * (top_m - base_m))
    is_dead = (joint_m < fringe_m) & (joint_m > fringe_m - _FRINGE_M)
    dead_share = needles_m[is_dead].sum() / max(length_m[is_dead].sum(), 1e-9)
    return lowest_gaining_m(
        gains_m(_FRINGE_RATIO * dead_share, base_m)[joint_m >= fringe_m], base_m
    )
