"""Carbon flow as a circuit, solved by folding, unfolding and Newton's method.

Allen et al. (2005) fold strengths e and resistances r. This is the same in conductances G = 1/r
and currents J = e/r, in which an idle organ is G = J = 0 and no infinity appears.
"""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel

_TOLERANCE = 1e-8
_ROUND_LIMIT = 50
_NEGLIGIBLE_G = 1e-9


class Network(NamedTuple):
    """Nodes joined to their parents, which come first. Fluxes are in g/day.

    At concentration v, a sink takes `demand * v / (v + half_saturation)`, and a source gives
    `conductance * (strength - v)` while that is positive.
    """

    parent: Integers
    resistance: Floats
    demand: Floats  # (nodes, sinks)
    half_saturation: Floats  # (sinks,)
    strength: Floats  # (nodes, sources)
    conductance: Floats  # (nodes, sources)


def solve(network: Network, concentration: Floats) -> tuple[Floats, Floats]:
    """Bring `concentration` from a first guess to the steady state.

    Returns what each sink takes and what each source gives.
    """
    uptake, export = np.zeros_like(network.demand), np.zeros_like(network.strength)
    if network.demand.sum() > _NEGLIGIBLE_G and not _settle(
        *network, concentration, uptake, export
    ):
        raise RuntimeError(f"the carbon network did not settle in {_ROUND_LIMIT} rounds")
    return uptake, export


@kernel
def _settle(
    parent: Integers,
    resistance: Floats,
    demand: Floats,
    half_saturation: Floats,
    strength: Floats,
    conductance: Floats,
    concentration: Floats,
    uptake: Floats,
    export: Floats,
) -> bool:
    """Every organ's response is rising and concave, so the rounds need no damping."""
    slope, current = np.empty(len(parent)), np.empty(len(parent))
    change = np.inf
    for _ in range(_ROUND_LIMIT + 1):
        for node, level in enumerate(concentration):  # Replace the organs by their tangents.
            gradient = taken = 0.0
            for sink, half in enumerate(half_saturation):
                if demand[node, sink] > 0:
                    inverse = 1 / (level + half)
                    uptake[node, sink] = demand[node, sink] * level * inverse
                    taken += uptake[node, sink]
                    gradient += demand[node, sink] * half * inverse * inverse
            for source in range(strength.shape[1]):
                opening = conductance[node, source] if level <= strength[node, source] else 0.0
                export[node, source] = opening * (strength[node, source] - level)
                taken -= export[node, source]
                gradient += opening
            slope[node], current[node] = gradient, gradient * level - taken
        if change <= _TOLERANCE:
            return True
        _fold(parent, resistance, slope, current)
        change = _unfold(parent, resistance, slope, current, concentration)
    return False


@inlined
def _fold(parent: Integers, resistance: Floats, slope: Floats, current: Floats) -> None:
    """From the tips: put each subtree in series with its stem, and in parallel with its parent."""
    for node in range(len(parent) - 1, 0, -1):
        passed = 1 / (1 + resistance[node] * slope[node])
        slope[parent[node]] += passed * slope[node]
        current[parent[node]] += passed * current[node]


@inlined
def _unfold(
    parent: Integers, resistance: Floats, slope: Floats, current: Floats, concentration: Floats
) -> float:
    """From the base, below which nothing flows. Returns the largest change of concentration."""
    change = 0.0
    for node in range(len(parent)):
        if node == 0:
            level = current[0] / slope[0]
        else:
            level = concentration[parent[node]] + resistance[node] * current[node]
            level /= 1 + resistance[node] * slope[node]
        # A tangent can only undershoot, and the solution is never negative.
        level = max(level, 0.0)
        change = max(change, abs(level - concentration[node]))
        concentration[node] = level
    return change
