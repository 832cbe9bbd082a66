"""LIGNUM's built-in parameter sets."""

from calibrate.formats.parameter_sets import ParameterSet

SETS = {
    "pine-2018": ParameterSet(
        model="lignum",
        rules="lignum+budview",
        source="Scots pine in a stand, Sievänen et al. (2018): the authors' recorded fit of "
        "lignum+budview, with the paper's mu; the values of vigor, boost and space are assumed",
    ),
}
