"""The groups of measurements that a note on a segmented tree may spoil."""

NEEDLES = ("needle_area_m2", "needle_mass_kg")
TWIGS = (*NEEDLES, "volume_l", "length_share")
BRANCHES = ("crown_radius_m", "widest_crown_diameter_m", *TWIGS)
CROWN = ("crown_base_m", *BRANCHES)
TOP = ("height_m", "stem_volume_l")
THICKNESS = ("dbh_cm", "volume_l", "stem_volume_l")
EVERYTHING = (*TOP, "dbh_cm", *CROWN)
