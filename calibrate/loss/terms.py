"""The five terms of the loss (Sievänen et al. 2018, Eq. 12), one function for each.

    L = sum over ages of  w_H LH + w_A LA + w_AD LAD + w_CW CW + w_BD BD

A function gives misses, with a row for each target. The squares of a row add up to that target's
term. They are left unsquared because the searches by least squares need their signs.
"""

from collections.abc import Sequence

import numpy as np

from calibrate.arrays import Floats
from calibrate.loss.density import Density, Needles


def height_miss(simulated_m: float, measured_m: Floats) -> Floats:
    """LH = (H - H_measured)^2."""
    return simulated_m - measured_m


def needle_area_miss(simulated_m2: float, measured_m2: Floats) -> Floats:
    """LA = (A_f - A_f,measured)^2."""
    return simulated_m2 - measured_m2


def needle_density_miss(simulated: Needles, measured: Sequence[Needles], form: Density) -> Floats:
    """LAD = the integral of (d_f - d_f,measured)^2 over the crown."""
    return np.sqrt([form.squared_difference(simulated, each) for each in measured])


def crown_radius_miss(simulated_m: float, measured_m: Floats) -> Floats:
    """CW = (R_c - R_c,measured)^2."""
    return simulated_m - measured_m


def branching_miss(simulated_shares: Floats | float, measured_shares: Floats) -> Floats:
    """BD = the sum over orders g of (rho_g - rho_g,measured)^2, with rho a share of all length."""
    return simulated_shares - measured_shares


def other_miss(simulated: float, measured: Floats) -> Floats:
    """Not in the paper: DBH, the crown base, and a model's own observables."""
    return simulated - measured
