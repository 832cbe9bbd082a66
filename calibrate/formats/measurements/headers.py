"""What a table of measurements may hold, and the headers that each goes by."""

from calibrate.formats.units import split_header
from calibrate.tree.quantities import DISTANCE_UNITS, Quantity, in_tables

_AGE = Quantity(
    name="age",
    unit="years",
    words="age",
    headers="treeage standage totalage meanage ika alter alder",
    likely_units=("years",),
    largest=5000,
)
_CROWN_LENGTH = Quantity(
    name="crown_length_m",
    unit="m",
    words="crown length",
    headers="livecrownlength crowndepth cl lc kronenlange",
    likely_units=DISTANCE_UNITS,
    largest=130,
)
_CROWN_WIDTH = Quantity(
    name="crown_width_m",
    unit="m",
    words="crown width",
    headers="crowndiameter cw kronenbreite",
    likely_units=DISTANCE_UNITS,
    largest=100,
)
# Columns that stand in for another, when that one is absent.
STAND_INS = {_CROWN_LENGTH.name: "crown_base_m", _CROWN_WIDTH.name: "crown_radius_m"}


def readable() -> dict[str, Quantity]:
    return {each.name: each for each in (_AGE, *in_tables(), _CROWN_LENGTH, _CROWN_WIDTH)}


def names_by_header() -> dict[str, str]:
    """Our name for each header, as `split_header` spells that."""
    return {
        key: name
        for name, quantity in readable().items()
        for key in (split_header(name)[0], *(quantity.headers or "").split())
    }
