"""What to grow and what to measure on it, and the observations that answer that."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from calibrate.notes import Note
from calibrate.simulation.site import Site
from calibrate.tree.species import SCOTS_PINE
from calibrate.tree.table import Tree

OLDEST_AGE = 100
# The codes of an observation's note, besides a model's "dead" and "oversize".
STUNTED, OFF_HEIGHT = "stunted", "off-height"


class Visit(NamedTuple):
    """One time of measuring: at an age, or else in the year when the tree is nearest a height."""

    age: int | None
    height_m: float = 0.0
    quantities: tuple[str, ...] = ()
    keeps_tree: bool = False


@dataclass(frozen=True)
class Unit:
    """A tree, or the mean tree of a stand.

    Attributes
    ----------
    heights_m : by age; its site is solved so that it has them, if the plan has a site
    likely_site : where that solution is sought first, if it is known from an earlier one
    followed_to : it is also observed in every year, up to this age or its last visit
    yearly : what is measured in each of those years
    dbh_spread : that of its stand's trees, as a share; what is observed is then their mean
    dbh_ratios : by age, the mean DBH of those trees over its own, where that is not 1
    """

    name: str
    visits: Sequence[Visit] = ()
    heights_m: Mapping[int, float] = field(default_factory=dict)
    likely_site: float | None = None
    followed_to: int | None = None
    yearly: Sequence[str] = ()
    dbh_spread: float = 0.0
    dbh_ratios: Sequence[float] = ()


@dataclass(frozen=True)
class Plan:
    """The units to grow.

    Attributes
    ----------
    required : the quantities that the model must give; any other is NaN where it does not
    seeds : so many trees are grown for each unit, from consecutive seeds and on one site
    oldest_age : a tree that is waited for to reach a height grows no older
    specific_needle_area : in m2/kg; it gives the needle mass of a model that has only an area
    as_scanned : whether a branch is followed to its farthest tip, as in a scan, and not by its buds
    is_overgrown : says of a tree that is too short whether to try no better site for it
    """

    units: Sequence[Unit]
    site: Site | None = None
    required: Collection[str] = ()
    seeds: int = 1
    oldest_age: int = OLDEST_AGE
    specific_needle_area: float = SCOTS_PINE.specific_needle_area
    as_scanned: bool = False
    is_overgrown: Callable[[Sequence["Observation"]], bool] | None = None


class Observation(NamedTuple):
    """What one visit found. In the years of a unit that is followed, `visit` is None.

    Attributes
    ----------
    age : the tree's age then, or its last if it never got to the visit
    values : by quantity; none if it never got there
    tree : its shape, if the visit keeps that or this is the last year that was followed
    shortfall : None if it got there; otherwise the share of the age or height that it lacked
    note : how the tree ended early, or that no site brings it to its height
    site : the site that was solved for the unit
    history, acted : the model's own record of a year that was followed
    """

    unit: str
    visit: Visit | None
    age: int
    values: Mapping[str, float] = {}
    tree: Tree | None = None
    shortfall: float | None = None
    note: Note | None = None
    site: float | None = None
    history: Mapping[str, float] = {}
    acted: Mapping[str, int] = {}
