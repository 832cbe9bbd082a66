"""How far losses might move with other sample trees and other searches.

Everything is read from one set of draws. Each draw is a version of all combinations' losses that
the evidence leaves plausible. Losses are skewed and spread in proportion to their size, so the
draws are of their logarithms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibrate.arrays import Flags, Floats, Integers

CONFIDENCE = 0.95
# However precisely it is known, a smaller gap in log loss names no winner.
NEGLIGIBLE_GAP = 0.01
# Searches that end further apart in log loss were in different basins. Nearer, it is roughness.
WIDEST_ROUGHNESS = 0.15
_FINEST_SEARCH = 0.001
_MOST_SPENT_SHARE = 0.5  # Parameters beyond that are seldom all at work.
_LARGEST_SHARE = 0.9  # Even a unit that holds a whole loss leaves something to be sure of.
_ALIKE_MISSES = 2.0  # So many of one stand's measurements are taken to miss as one.
_MOST_PAID_SHARE = 0.95  # Parameters beyond that share of the measurements can fit anything.
_DRAWS = 4000
_TAIL = (1 - CONFIDENCE) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The evidence on each combination, best first.

    Attributes
    ----------
    loss, second_loss : of its best search and of its next best; NaN if there is no other
    averaging_error : the standard error of `loss`, where that is a mean over several growths
    noise : each residual's standard deviation, where the units are too few to show it
    residuals : the best search's weighted misses; None if there are too few units to resample
    unit_of_residual : the number of the tree or stand that each of those belongs to
    allowance : what its free parameters add to its log loss when it claims to be ahead
    spent_share : the share of the measurements that fitting uses up, which hides their scatter
    living : whether its trees lived; one whose trees did not cannot be the best
    exact_loss : the loss below which differences mean nothing
    facts_per_unit : how many independent measurements each unit has, if they are many
    shared_errors : rows of errors in the residuals that more units would not average away
    """

    loss: Floats
    second_loss: Floats
    averaging_error: Floats | float = 0.0
    noise: Floats | None = None
    residuals: Floats | None = None
    unit_of_residual: Integers | None = None
    allowance: Floats
    spent_share: float = 0.0
    living: Flags
    exact_loss: float
    facts_per_unit: float = 1.0
    shared_errors: Floats | None = None

    @property
    def counts_search(self) -> bool:
        return bool(np.isfinite(self.second_loss).any())

    @property
    def counts_sample(self) -> bool:
        return self.residuals is not None

    @cached_property
    def level(self) -> Floats:
        return np.log(self.loss + self.exact_loss)

    @property
    def _mean_losses(self) -> Floats:
        """A change in two losses' gap, over their logarithmic mean, is one in their log gap."""
        return np.exp(self.level[0]) * special.exprel(self.level - self.level[0])

    @property
    def _scan_errors(self) -> Floats | float:
        if self.residuals is None or self.shared_errors is None:
            return 0.0
        on_gaps = 2 * self.shared_errors @ (self.residuals - self.residuals[0]).T
        normal = np.random.default_rng(3).standard_normal((_DRAWS, len(on_gaps)))
        return normal @ on_gaps / self._mean_losses

    @property
    def _normality(self) -> float:
        """Near 1 where units have so many facts that their log losses suit a paired t-test."""
        return max(1 - _ALIKE_MISSES / self.facts_per_unit, 0)

    @cached_property
    def _unit_levels(self) -> tuple[Floats, Floats]:
        """A row of the units' log losses for each combination, and their shares of the misses."""
        assert self.residuals is not None and self.unit_of_residual is not None
        _, units, counts = np.unique(self.unit_of_residual, return_inverse=True, return_counts=True)
        sizes = counts / counts.sum()
        losses = np.array([np.bincount(units, own**2) for own in self.residuals]) / sizes
        return np.log(losses + self.exact_loss), sizes

    @cached_property
    def _unevenness(self) -> Floats:
        """The part of each log loss that comes from a few bad units, which pairing does not see."""
        if self.residuals is None or self.unit_of_residual is None or self.noise is not None:
            return np.zeros(len(self.loss))
        levels, sizes = self._unit_levels
        return self._normality * (self.level - levels @ sizes)

    @cached_property
    def sample_errors(self) -> Floats:
        """Each unit's deviation from the best fit is drawn anew, for all combinations at once.

        This is the wild bootstrap (Wu 1986). What the combinations share, such as a stand that
        none can fit, moves all their losses alike, and cancels in their gaps.
        """
        if self.residuals is None or self.unit_of_residual is None:
            return np.zeros((_DRAWS, len(self.loss)))
        units, best = np.unique(self.unit_of_residual, return_inverse=True)[1], self.residuals[0]
        random, count = np.random.default_rng(0), int(units.max()) + 1
        means = self._mean_losses
        if self.noise is not None:
            changes = random.standard_normal((_DRAWS, len(best))) * self.noise * _ALIKE_MISSES**0.5
            return 2 * changes @ (self.residuals - best).T / means
        shares = np.bincount(units, best**2) / (self.loss[0] + self.exact_loss)
        shared = -np.log1p(-np.minimum(shares, _LARGEST_SHARE))
        on_gaps = np.array([np.bincount(units, 2 * (own - best) * best) for own in self.residuals])
        normality, (levels, sizes) = self._normality, self._unit_levels
        paired = levels - levels[0]
        paired = (paired - (paired @ sizes)[:, None]) * sizes
        on_gaps = normality * paired + (1 - normality) * on_gaps / means[:, None]
        shifts = (shared - shared.mean() + on_gaps) / (1 - 1 / count) ** 0.5
        normal = random.multivariate_normal(
            np.zeros(len(shifts)), shifts @ shifts.T, _DRAWS, check_valid="ignore", method="eigh"
        )
        normal /= (1 - min(self.spent_share, _MOST_SPENT_SHARE)) ** 0.5
        # A few units hold most of any sum of squares, so each counts as half a degree of freedom.
        return normal * _student(random, max((count + 1) // 2, (count - 1) * normality))

    @cached_property
    def search_gaps(self) -> Floats:
        """How far each combination's second search ended behind its best, in log loss."""
        return np.abs(np.log(self.second_loss + self.exact_loss) - self.level)

    @cached_property
    def search_errors(self) -> Floats:
        """The gap between the two best searches shows how much a search owes to luck.

        One gap is a poor guide, so each combination has at least the usual gap of all. A wider
        gap of its own means that it may fit better than was found, but never worse.
        """
        if not self.counts_search:
            return np.zeros((_DRAWS, len(self.loss)))
        gaps = self.search_gaps
        usual = np.clip(np.nanmedian(gaps), _FINEST_SEARCH, WIDEST_ROUGHNESS)
        random = np.random.default_rng(1)
        luck = random.standard_normal((_DRAWS, len(gaps)))
        luck *= _student(random, max(int(np.isfinite(gaps).sum()), 2))
        return luck * np.where(luck < 0, np.fmax(gaps, usual), usual)

    @cached_property
    def draws(self) -> Floats:
        shares = self.averaging_error / (self.loss + self.exact_loss)
        shares = np.maximum(shares, np.median(shares))  # A few growths may agree by chance.
        growth_errors = np.random.default_rng(2).standard_normal((_DRAWS, len(shares))) * shares
        errors = self.sample_errors + self.search_errors + growth_errors + self._scan_errors
        return np.clip(self.level + errors, np.log(self.exact_loss), 600)

    def interval(self) -> tuple[Floats, Floats]:
        low, high = np.exp(np.quantile(self.draws, [_TAIL, 1 - _TAIL], axis=0)) - self.exact_loss
        return np.where(low > 1e-9 * self.exact_loss, low, 0.0), high

    def gap_interval(self, first: int, other: int) -> tuple[float, float]:
        """How far the other's log loss lies above the first's."""
        low, high = np.quantile(self.draws[:, other] - self.draws[:, first], [_TAIL, 1 - _TAIL])
        return float(low), float(high)

    def chance_best(self) -> Floats:
        """How often no rival is ahead of each. Those that are level in a draw share it."""
        unbeaten = np.column_stack(
            [
                (self._leads_over(row, self.draws) <= NEGLIGIBLE_GAP).all(axis=1) & is_living
                for row, is_living in enumerate(self.living)
            ]
        )
        return (unbeaten / unbeaten.sum(axis=1, keepdims=True)).mean(axis=0)

    def among_best(self) -> Flags:
        """Those that no rival is clearly ahead of (Hsu 1984); the truly best is one of them.

        The margins widen with the number of rivals, since each is one more chance of a fluke.
        """
        errors, kept = self.draws - self.level, self.living.copy()
        for row in np.flatnonzero(self.living).tolist():
            flukes = np.where(self.living, errors - errors[:, [row]], 0.0)
            margins = np.maximum(np.quantile(flukes, 1 - _TAIL, axis=0), 1e-9)
            margins *= np.quantile((flukes / margins).max(axis=1), 1 - _TAIL)
            leads = self._leads_over(row, self.level[None])[0]
            kept[row] = (leads <= np.maximum(margins, NEGLIGIBLE_GAP)).all()
        return kept

    def _leads_over(self, row: int, levels: Floats) -> Floats:
        """How far each rival is ahead in the usual unit too, having paid for extra parameters."""
        leads = levels[:, [row]] - levels - (self.allowance - self.allowance[row]).clip(0)
        leads -= (self._unevenness[row] - self._unevenness).clip(0)
        return np.where(self.living, leads, -np.inf)


def allowance(spent_shares: Floats) -> Floats:
    """What free parameters add to a log loss, from their number over that of the measurements.

    This is generalised cross-validation (Craven and Wahba 1979). For few parameters it is Akaike's.
    """
    beyond = (spent_shares - _MOST_PAID_SHARE).clip(0) / (1 - _MOST_PAID_SHARE)
    return 2 * (beyond - np.log1p(-np.minimum(spent_shares, _MOST_PAID_SHARE)))


def telling_count(residuals: Floats, terms: Integers) -> float:
    """How many measurements really count, where some terms hold most of the loss (Kish 1965)."""
    squares, counts = np.bincount(terms, residuals**2), np.bincount(terms).clip(1)
    return float(squares.sum() ** 2 / (squares**2 / counts).sum()) if squares.any() else np.inf


def _student(random: np.random.Generator, degrees: float) -> Floats:
    """Factors that turn rows of normal draws into Student's, for a spread that is estimated."""
    return np.sqrt(degrees / random.chisquare(degrees, (_DRAWS, 1)))
