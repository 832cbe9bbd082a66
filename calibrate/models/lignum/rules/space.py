"""SPACE: a side shoot needs free room round its tip (Sievänen et al. 2018, Eq. 10)."""

from calibrate.models.lignum.obstacles import Obstacles, occupy
from calibrate.models.lignum.pine import Pine
from calibrate.models.lignum.rules.rule import Rule
from calibrate.models.protocol import Parameter

_RADIUS = Parameter(
    "space_radius",
    0.15,
    (0.02, 0.35),
    limits=(0, 2),
    symbol="R",
    unit="m",
    description="free room needed round a new shoot's tip",
)


def _older_shoots(pine: Pine) -> Obstacles:
    return Obstacles(*occupy(pine.segments[: pine.first_new]), pine.values[_RADIUS.name])


RULE = Rule(
    name="space",
    basket="density",
    parameters=(_RADIUS,),
    obstacles=_older_shoots,
    needs_geometry=True,
    weakest={_RADIUS.name: 0.02},
)
