"""A warning about a segmented tree, with the measurements that it spoils."""

from typing import NamedTuple

NEEDLES = ("needle_area_m2", "needle_mass_kg")
BRANCHES = ("crown_radius_m", *NEEDLES, "volume_l", "length_share")
CROWN = ("crown_base_m", *BRANCHES)
THICKNESS = ("dbh_cm", "volume_l")
EVERYTHING = ("height_m", "dbh_cm", *CROWN)


class Doubt(NamedTuple):
    message: str
    spoils: tuple[str, ...]
