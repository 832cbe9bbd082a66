"""LIGNUM's built-in parameter sets. docs/lignum.md lists which values are assumed."""

from calibrate.formats.parameter_sets import Knots, ParameterSet


def _level(value: float) -> Knots:
    return ((0.0, value), (1.0, value))


# Table 1 of Perttunen et al. (1996), which Nikinmaa et al. (2003) repeat, in carbon: half of the
# dry mass. Respiration of sapwood and roots and the other ratios are the model's defaults.
_EARLY_VALUES = {
    "needles_per_surface": 0.65,
    "seedling_needles": 0.65,
    "needle_respiration": 0.2,
    "root_turnover": 0.33,
    "full_light_factor": 1.0,
    # The later program's corrections, switched off.
    "heartwood_age": 0,
    "shortest_leader": 0.0,
    "seedling_years": 0,
    "lambda_tolerance": 1e-6,
    # Assumed: the papers give the number of buds only as a figure.
    "shortest_shoot": 0.01,
    "bud_threshold": 0.0003,
    "bud_knee": 0.002,
    "buds_at_knee": 3.0,
    "buds_at_most": 5.0,
}
_EARLY_CURVES = {
    "needles_per_length": _level(0.0),
    "slenderness": _level(0.01),
    "wood_density": _level(200.0),
    "sapwood_passed_down": _level(1.0),
}
_EARLY_OPTIONS = {"branching": "straight", "terminal_bud": "always"}

SETS = {
    "pine-2018": ParameterSet(
        model="lignum",
        rules="lignum+budview",
        source="Scots pine in a stand, Sievänen et al. (2018): the authors' recorded fit of "
        "lignum+budview, with the paper's mu; the values of vigor, boost and space are assumed",
    ),
    "pine-1996": ParameterSet(
        model="lignum",
        rules="shortening",
        years=10,
        values=_EARLY_VALUES | {"light_threshold": 0.1},
        curves=_EARLY_CURVES,
        options=_EARLY_OPTIONS | {"shading": "foliage-above"},
        source="young Scots pine, Perttunen et al. (1996), Table 1; the curves that the paper "
        "only draws are assumed",
    ),
    "pine-2003": ParameterSet(
        model="lignum",
        rules="vigor",
        years=10,
        values=_EARLY_VALUES
        | {
            "light_use_efficiency": 0.0005,
            "light_threshold": 0.4,  # Eq. A2
            "low_vigor_factor": 0.05,  # Eq. A6
            "middle_vigor_factor": 0.525,
            "forest_extinction": 0.0,
            "pairwise_years": 500,
            "sky_bands": 9,
            "sky_sectors": 24,
        },
        curves=_EARLY_CURVES | {"specific_needle_area": _level(28.0)},
        options=_EARLY_OPTIONS | {"sky_layout": "equal-angle"},
        source="open-grown Scots pine, Nikinmaa et al. (2003), Table 1 and Appendix; "
        "the rules 'light' leave out the vigor index; buds and needle sizes are assumed",
    ),
}
