"""What can be measured on a tree. One record here is all that a new measurement needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from calibrate.tree import crown, measurements, profiles, whorls
from calibrate.tree.segments import Segments

HEIGHT, CROWN_BASE = "height_m", "crown_base_m"
NEEDLE_AREA, NEEDLE_MASS = "needle_area_m2", "needle_mass_kg"
# The crown radius of a tree without needles. The simulated tree is then measured likewise.
BRANCH_RADIUS = "branch_radius_m"
_SYMBOLS = {
    "m": "m",
    "cm": "cm",
    "m2": "m²",
    "cm2": "cm²",
    "g": "g",
    "kg": "kg",
    "l": "l",
    "deg": "°",
}


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """One thing that is measured on real and simulated trees alike.

    Attributes
    ----------
    name, unit, words : its column or key, which ends in its unit, and what a reader calls it
    of_tree : measures it; None where it is unknown
    has_positions : `of_tree` gives a value for each position, such as each whorl. One of those is
        named `name[position]`, and a table gives its position in the column `position`
    term : its term of the loss. Without one it is a term of its own name, in which errors are
        shares of the measured size, and a model that does not give it is fitted without it
    usual_spread : the standard deviation between the trees of an even-aged stand of pines, as a
        share of their size, for when no sample shows any
    headers : other headers that it goes by in a table, as `name_key` spells them; None if it is
        never read from one
    likely_units : those that a header without a unit may be in; without any, it must state one
    largest : the most that any tree has
    dbh_exponent : the power of DBH that it usually follows among the trees of one stand
    least_error : the share of its size that the error of a mean is never taken to be below
    counted_by : what its positions are, if it is part of a crown's structure
    rests_on : then, the measurement of the whole tree whose doubts are also its own
    """

    name: str
    unit: str = ""
    words: str
    of_tree: Callable[[Segments], Any] | None = None
    has_positions: bool = False
    term: str = ""
    usual_spread: float = 0.25
    headers: str | None = None
    likely_units: tuple[str, ...] = ()
    largest: float = math.inf
    dbh_exponent: float | None = None
    least_error: float = 0.03  # Neither a tape nor a model is trusted to be closer.
    counted_by: str = ""
    rests_on: str = HEIGHT


DISTANCE_UNITS = ("m", "dm", "cm", "ft")
DIAMETER_UNITS = ("cm", "mm", "m", "in")
_AGE_WORDS = {
    "whorl_age": "age by whorls",
    "whorl_age_low": "least age by whorls",
    "whorl_age_high": "greatest age by whorls",
}
WHORL = "whorl"


def _of_whorls(
    name: str, words: str, headers: str, largest: float, least_error: float = 0.05, **others: Any
) -> Quantity:
    """One simulated tree's whorl is rougher than its height, so its least error is larger."""
    unit = name.rpartition("_")[2] if name.rpartition("_")[2] in _SYMBOLS else ""
    return Quantity(
        name=name,
        unit=unit,
        words=words,
        of_tree=partial(profiles.by_whorl, name=name),
        has_positions=True,
        headers=headers,
        likely_units=("m", "cm", "mm") if unit in ("m", "cm") else (unit,),
        largest=largest,
        counted_by=WHORL,
        least_error=least_error,
        **others,
    )


# A simulated whorl has a whole number of branches, and a mean of whorls has not.
_COUNT_ERROR = 0.1
_OF_STRUCTURE = (
    _of_whorls(
        "shoot_m",
        "annual shoot of the stem",
        "shootlength annualshoot annualshootlength internodelength heightincrement heightgrowth",
        4,
    ),
    _of_whorls("stem_diameter_cm", "stem diameter", "stemdiam", 1200, rests_on="dbh_cm"),
    _of_whorls(
        "branches",
        "number of branches",
        "nbranches numberofbranches noofbranches branchcount branchesinwhorl branchesperwhorl",
        40,
        least_error=_COUNT_ERROR,
    ),
    _of_whorls("branch_length_m", "branch length", "lengthofbranch bl", 25),
    _of_whorls("branch_diameter_cm", "branch diameter", "branchdiam diameterofbranch bd", 100),
    _of_whorls(
        "branch_angle_deg",
        "branch angle",
        "angle insertionangle angleofinsertion branchingangle",
        180,
        usual_spread=0.15,
    ),
    _of_whorls("tip_shoot_m", "newest shoot of a branch", "terminalshoot tipshootlength", 3),
    _of_whorls("side_shoot_m", "newest side shoot", "lateralshoot sideshootlength", 3),
    _of_whorls(
        "side_shoots",
        "number of side shoots",
        "lateralshoots nsideshoots numberofsideshoots",
        30,
        usual_spread=0.4,
        least_error=2 * _COUNT_ERROR,
    ),
    *(
        Quantity(
            name=name,
            words=words,
            of_tree=of_tree,
            has_positions=True,
            least_error=0.1,
            counted_by=counted_by,
            rests_on=NEEDLE_AREA if counted_by == "quarter" else HEIGHT,
        )
        for name, words, of_tree, counted_by in (
            ("needle_share", "share of the needles", profiles.needle_shares, "quarter"),
            ("order_share", "share of the length", profiles.order_shares, "order"),
        )
    ),
)
_RECORDS = (
    Quantity(
        name=HEIGHT,
        unit="m",
        words="height",
        of_tree=measurements.height_m,
        term="LH",
        usual_spread=0.12,
        headers="h ht htot treeheight totalheight totalheightofplant plantheight meanheight "
        "pituus korkeus hohe hoehe hojd hauteur altura",
        likely_units=DISTANCE_UNITS,
        largest=130,
        dbh_exponent=0.5,
    ),
    Quantity(
        name="dbh_cm",
        unit="cm",
        words="diameter at breast height",
        of_tree=measurements.dbh_cm,
        term="DBH",
        headers="d13 d130 dbh13 meandbh diameteratbreastheight breastheightdiameter diameterat13 "
        "diameter13 bhd dhp dap lapimitta rinnankorkeuslapimitta",
        likely_units=DIAMETER_UNITS,
        largest=1200,
    ),
    Quantity(
        name=CROWN_BASE,
        unit="m",
        words="crown base",
        of_tree=measurements.crown_base_m,
        term="CB",
        usual_spread=0.1,  # of the height
        headers="hcb hc cbh hlc hlcb crownbaseheight heighttocrownbase heightofcrownbase "
        "heighttolivecrown livecrownbase latvusraja kronenansatz",
        likely_units=DISTANCE_UNITS,
        largest=130,
        dbh_exponent=0.2,
    ),
    Quantity(
        name="crown_radius_m",
        unit="m",
        words="crown radius",
        of_tree=lambda tree: crown.crown_radius_m(tree, by_needles=measurements.has_needles(tree)),
        term="CW",
        headers="meancrownradius kronenradius",
        likely_units=DISTANCE_UNITS,
        largest=50,
        dbh_exponent=0.8,
    ),
    Quantity(
        name=BRANCH_RADIUS,
        unit="m",
        words="crown radius by branches",
        of_tree=partial(crown.crown_radius_m, by_needles=False),
        term="CW",
    ),
    Quantity(
        name="widest_crown_diameter_m",
        unit="m",
        words="widest crown diameter",
        of_tree=crown.widest_diameter_m,
        headers="widestcrownwidth largestcrowndiameter largestcrownwidth maxcrowndiameter "
        "maxcrownwidth maximumcrowndiameter maximumcrownwidth",
        largest=100,
        dbh_exponent=0.8,
    ),
    Quantity(
        name=NEEDLE_AREA,
        unit="m2",
        words="needle area",
        of_tree=lambda tree: measurements.known_total(tree.needle_area_m2),
        term="LA",
        usual_spread=0.5,
        headers="leafarea foliagearea totalleafarea totalneedlearea af",
        likely_units=("m2", "cm2", "ft2"),
        largest=20_000,
        dbh_exponent=2.2,
    ),
    Quantity(
        name=NEEDLE_MASS,
        unit="kg",
        words="needle mass",
        of_tree=lambda tree: measurements.known_total(tree.needle_mass_kg),
        term="LA",
        usual_spread=0.5,
        headers="leafmass foliagemass needledrymass leafdrymass foliagedrymass needlebiomass "
        "leafbiomass foliagebiomass foliage wf neulasmassa nadelmasse",
        likely_units=("kg", "g", "lb"),
        largest=2000,
        dbh_exponent=2.2,
    ),
    # A forester's "volume" is usually the stem's, so no column is read as that of all wood.
    Quantity(name="volume_l", unit="l", words="volume", of_tree=measurements.volume_l),
    Quantity(
        name="stem_volume_l",
        unit="l",
        words="stem volume",
        of_tree=measurements.stem_volume_l,
        usual_spread=0.6,
        headers="stemvol trunkvolume bolevolume runkotilavuus schaftvolumen",
        largest=1.5e6,
        dbh_exponent=2.3,
    ),
    *(
        Quantity(name=name, words=words, of_tree=partial(whorls.whorl_age, part=part))
        for part, (name, words) in enumerate(_AGE_WORDS.items())
    ),
    Quantity(name="segments", words="segments", of_tree=len),
    Quantity(
        name="length_share",
        words="length by branching order",
        of_tree=lambda tree: measurements.length_share(tree).tolist(),
        term="BD",
    ),
)
QUANTITIES = {quantity.name: quantity for quantity in (*_RECORDS, *_OF_STRUCTURE)}
STRUCTURE_NAMES = tuple(quantity.name for quantity in _OF_STRUCTURE)


@lru_cache(maxsize=4096)  # Every tree of a wave asks this of each of its values.
def split_position(name: str) -> tuple[str, str]:
    """Such as ("shoot_m", "3") for shoot_m[3]. A name without a position has ""."""
    plain, _, position = name.partition("[")
    return plain, position.removesuffix("]")


def quantity_of(name: str) -> Quantity:
    """The record of a name. What a model observes by itself gets one that is read from its name."""
    name = split_position(name)[0]
    if name in QUANTITIES:
        return QUANTITIES[name]
    words, _, unit = name.rpartition("_")
    words, unit = (words, unit) if words and unit in _SYMBOLS else (name, "")
    return Quantity(name=name, unit=unit, words=words.replace("_", " "))


def is_of_structure(name: str) -> bool:
    plain, position = split_position(name)
    return bool(position) and plain in STRUCTURE_NAMES


def in_tables() -> list[Quantity]:
    """Those that a table of measurements may hold."""
    return [quantity for quantity in QUANTITIES.values() if quantity.headers is not None]


def plain_name(name: str) -> str:
    """Such as "needle mass" for needle_mass_kg."""
    position = split_position(name)[1]
    quantity = quantity_of(name)
    if position.endswith(profiles.DEPTH_UNIT):
        return f"{quantity.words} at {position} from the top"
    place = f"in {quantity.counted_by}" if quantity.counted_by else "at"
    return quantity.words + f" {place} {position}" * bool(position)


def unit_of(name: str) -> str:
    unit = quantity_of(name).unit
    return _SYMBOLS.get(unit, unit)


def name_with_unit(name: str) -> str:
    return plain_name(name) + f" ({unit_of(name)})" * bool(unit_of(name))


def measured_on(tree: Segments, name: str) -> Any:
    of_tree = QUANTITIES[name].of_tree
    return of_tree(tree) if of_tree else None


def whole_tree_names() -> list[str]:
    """What `measure` gives. A bare tree's crown radius is its branch radius already."""
    return [n for n, each in QUANTITIES.items() if not each.has_positions and n != BRANCH_RADIUS]


def measure(tree: Segments) -> dict[str, Any]:
    """Return every measurement of the whole tree by name; None where it is unknown."""
    return {name: measured_on(tree, name) for name in whole_tree_names()}
