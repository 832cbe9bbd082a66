"""The fits that are as good as the best: how far they range, and which parameters trade off."""

from itertools import combinations

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics.probing import Probed

WALKERS, STEPS = 32, 24
TRADE_OFF = 0.7  # The rank correlation from which a pair is reported.
_FEWEST_MOVES = 2 * WALKERS


def trade_offs(names: list[str], walked: Probed, limit: float) -> pd.DataFrame:
    """Pairs that move together, both between the walkers and along each one's own path.

    Walkers that sit in two separate optima would correlate every pair by themselves.
    """
    numbers = np.flatnonzero(walked.no_worse_than(limit))
    numbers = numbers[numbers >= len(walked.losses) // 3]  # They have left their starts by then.
    rows = []
    if len(numbers) >= _FEWEST_MOVES:
        ranks = pd.DataFrame(walked.values[numbers]).rank()
        between = ranks.corr().to_numpy()
        within = (ranks - ranks.groupby(numbers % WALKERS).transform("mean")).corr().to_numpy()
        rows = [
            (names[first], names[second], between[first, second])
            for first, second in combinations(range(len(names)), 2)
            if abs(between[first, second]) >= TRADE_OFF
            and within[first, second] * np.sign(between[first, second]) >= TRADE_OFF / 2
        ]
    rows.sort(key=lambda row: -abs(row[2]))
    return pd.DataFrame(rows, columns=["first", "second", "correlation"])
