"""The choices that hold for every tree of a batch or a plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, NamedTuple

from calibrate.errors import InputError, unknown_name
from calibrate.formats.units import LENGTH, per_base_unit
from calibrate.scan.allometry import ShootAllometry
from calibrate.scan.pipeline import check_needles


class Settings(NamedTuple):
    units: str | None
    needles: str
    allometry: ShootAllometry

    @classmethod
    def checked(
        cls, units: str | None, needles: str, allometry: Mapping[str, Any] | None
    ) -> Settings:
        known = [field.name for field in fields(ShootAllometry)]
        for name in allometry or {}:
            if name not in known:
                raise InputError(unknown_name("allometry setting", name, known))
        per_base_unit(units or "m", LENGTH, "--units")
        check_needles(needles)
        return cls(units, needles, ShootAllometry(**(allometry or {})))

    def as_record(self) -> dict[str, Any]:
        return {"units": self.units, "needles": self.needles, **asdict(self.allometry)}
