"""The growth rules. A module here that defines `RULE` is a rule of the model."""

from calibrate.models.lignum.rules.baskets import PAPER_COMBINATIONS, RULES, parse_rules

__all__ = ["PAPER_COMBINATIONS", "RULES", "parse_rules"]
