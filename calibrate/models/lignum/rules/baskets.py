"""Finding the rules in this package, and combining one from each basket."""

import pkgutil
from importlib import import_module
from pathlib import Path

from calibrate.errors import InputError, unknown_name
from calibrate.models.lignum.rules.rule import BASKETS, Rule

PAPER_COMBINATIONS = tuple(
    elongation + density + boost
    for elongation in ("lignum", "vigor", "ebh")
    for density in ("", "+space", "+budview")
    for boost in ("", "+boost")
)

_MODULES = [
    import_module(f"{__package__}.{found.name}")
    for found in pkgutil.iter_modules([str(Path(__file__).parent)])
    if found.name != Path(__file__).stem
]
RULES: dict[str, Rule] = {
    module.RULE.name: module.RULE for module in _MODULES if hasattr(module, "RULE")
}


def parse_rules(text: str) -> list[Rule]:
    """The rules of a combination, in the order of their baskets."""
    chosen: dict[str, Rule] = {}
    for name in text.lower().split("+"):
        if name.strip() not in RULES:
            raise InputError(unknown_name("rule", name.strip(), RULES))
        rule = RULES[name.strip()]
        if rule.basket in chosen:
            raise InputError(
                f"rules '{text}' hold both '{chosen[rule.basket].name}' and '{rule.name}'; "
                f"take one {rule.basket} rule"
            )
        chosen[rule.basket] = rule
    if BASKETS[0] not in chosen:
        raise InputError(f"rules '{text}' lack an elongation rule; write e.g. 'lignum+{text}'")
    return [chosen[basket] for basket in BASKETS if basket in chosen]
