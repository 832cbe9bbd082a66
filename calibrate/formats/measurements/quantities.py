"""What a table of measurements may hold, under which names, and which values are possible."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from calibrate.arrays import Flags, Floats
from calibrate.formats.units import AREA, LENGTH, MASS, TIME

_BREAST_HEIGHT_M = 1.3
# Height over DBH. Stands lie at about 50 to 150, so a tenfold slip of a unit falls outside.
_STOUTEST, _SLENDEREST = 14.0, 400.0
_FASTEST_GROWTH_M = 10.0


@dataclass(frozen=True)
class Quantity:
    """A kind of column.

    Attributes
    ----------
    unit, units : our unit, and all that a file may use
    likely : the units that a header without one may be in
    largest : the most that any tree has, in our unit
    names : the headers it goes by, as `name_key` spells them
    """

    unit: str
    units: dict[str, float]
    likely: tuple[str, ...]
    largest: float
    names: str

    def convert(self, values: Floats, unit: str) -> Floats:
        if unit == self.unit:
            return values
        # Rounded, so that 109.5 mm is the same float as 10.95 cm.
        scaled = values * self.units[self.unit] / self.units[unit]
        return np.array([float(f"{value:.14g}") for value in scaled])


def _distance(largest: float, names: str) -> Quantity:
    return Quantity("m", LENGTH, ("m", "dm", "cm"), largest, names)


QUANTITIES = {
    "age": Quantity(
        "years", TIME, ("years",), 5000, "age treeage standage totalage meanage ika alter alder"
    ),
    "height_m": _distance(
        130,
        "height h ht htot treeheight totalheight totalheightofplant plantheight meanheight "
        "pituus korkeus hohe hoehe hojd hauteur altura",
    ),
    "dbh_cm": Quantity(
        "cm",
        LENGTH,
        ("cm", "mm", "m"),
        1200,
        "dbh d13 d130 dbh13 meandbh diameteratbreastheight breastheightdiameter diameterat13 "
        "diameter13 bhd dhp dap lapimitta rinnankorkeuslapimitta",
    ),
    "crown_base_m": _distance(
        130,
        "crownbase hcb hc cbh hlc hlcb crownbaseheight heighttocrownbase heightofcrownbase "
        "heighttolivecrown livecrownbase latvusraja kronenansatz",
    ),
    "crown_length_m": _distance(130, "crownlength livecrownlength crowndepth cl lc kronenlange"),
    "crown_radius_m": _distance(50, "crownradius meancrownradius kronenradius"),
    "crown_width_m": _distance(100, "crownwidth crowndiameter cw kronenbreite"),
    "needle_area_m2": Quantity(
        "m2",
        AREA,
        ("m2", "cm2"),
        20_000,
        "needlearea leafarea foliagearea totalleafarea totalneedlearea af",
    ),
    "needle_mass_kg": Quantity(
        "kg",
        MASS,
        ("kg", "g"),
        2000,
        "needlemass leafmass foliagemass needledrymass leafdrymass foliagedrymass needlebiomass "
        "leafbiomass foliagebiomass foliage wf neulasmassa nadelmasse",
    ),
}
BY_HEADER = {key: name for name, quantity in QUANTITIES.items() for key in quantity.names.split()}


def faults(columns: Mapping[str, Floats]) -> Iterator[tuple[Flags, tuple[str, ...], str]]:
    """Yield each test that columns in our units fail: the rows, the columns and the cause."""
    return (test for test in _tests(columns) if test[0].any())


def _tests(columns: Mapping[str, Floats]) -> Iterator[tuple[Flags, tuple[str, ...], str]]:
    for name, values in columns.items():
        quantity = QUANTITIES[name]
        yield values < 0, (name,), "it cannot be negative"
        limit = f"{quantity.largest:g} {quantity.unit}"
        yield values > quantity.largest, (name,), f"no tree has more than {limit}"
    if (height := columns.get("height_m")) is None:
        return
    yield height == 0, ("height_m",), "a tree has a height; an unknown one is left empty"
    if "crown_base_m" in columns:
        above = columns["crown_base_m"] > height
        yield above, ("crown_base_m", "height_m"), "the crown base cannot be above the top"
    if "crown_length_m" in columns:
        longer = columns["crown_length_m"] > height
        yield longer, ("crown_length_m", "height_m"), "the crown cannot be longer than the tree"
    if "age" in columns:
        fast = height > _FASTEST_GROWTH_M * (columns["age"] + 1)
        yield fast, ("height_m", "age"), "no tree grows so fast"
    if (dbh := columns.get("dbh_cm")) is None:
        return
    pair = ("dbh_cm", "height_m")
    stemmed = (dbh > 0) & (height > 0)
    # A stand's mean height may lie a little under breast height while some trees are over it.
    yield stemmed & (height < 1.0), pair, "a tree below breast height has no DBH"
    yield stemmed & (dbh / 100 > height / 2), pair, "no tree is so thick for its height"
    if stemmed.any():
        stout = stemmed & (height < _STOUTEST * dbh / 100)
        slender = stemmed & (height - _BREAST_HEIGHT_M > _SLENDEREST * dbh / 100)
        for odd, shape in ((stout, "thick"), (slender, "thin")):
            mostly = odd.sum() > stemmed.sum() / 2
            yield odd & mostly, pair, f"trees are not so {shape} for their height"
