"""What being part of a plot can do to a tree's measurements."""

from calibrate.notes import Note
from calibrate.scan.plot.stems import PlotStem
from calibrate.scan.spoils import CROWN, EVERYTHING, THICKNESS, TOP

# In plots of known truth, nearly every tree that was shared out badly had more contact than this.
_MINGLED_SHARE = 0.025
# A stem's radius in voxels is rough. Its cylinders may differ by this much and by this factor.
_ROUGH_RADIUS_M, _ROUGH_RADIUS_FACTOR = 0.04, 1.5

CUT_BY_EDGE = "cut-by-edge"


def cut_by_edge(is_topped: bool) -> Note:
    sentence = "the edge of the plot cuts its crown" + " and its top" * is_topped
    return Note(CUT_BY_EDGE, sentence, spoils=(*TOP, *CROWN) if is_topped else CROWN)


def of_sharing(stem: PlotStem, contact_share: float) -> list[Note]:
    doubts = []
    if not stem.evidence:
        message = "its stem was not seen clearly, so it may be a shrub"
        doubts.append(Note("may-be-a-shrub", message, spoils=THICKNESS))
    if contact_share > _MINGLED_SHARE:
        message = (
            f"{contact_share:.0%} of it touches other trees, so its crown may be shared wrongly"
        )
        doubts.append(Note("crowns-mingle", message, spoils=CROWN))
    return doubts


def of_thickness(dbh_cm: float | None, stem_radius_m: float | None) -> list[Note]:
    """Compare the cylinders with the stem by which the tree was found."""
    if dbh_cm is None or stem_radius_m is None:
        return []
    thinner_m, thicker_m = sorted((dbh_cm / 200, stem_radius_m))
    if thicker_m < _ROUGH_RADIUS_FACTOR * thinner_m + _ROUGH_RADIUS_M:
        return []
    message = (
        f"its cylinders give a DBH of {dbh_cm:.0f} cm, but the stem by which it was found is "
        f"about {200 * stem_radius_m:.0f} cm thick; check its picture"
    )
    return [Note("dbh-unlike-stem", message, spoils=EVERYTHING)]
