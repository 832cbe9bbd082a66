"""The files that a report saves beside its page."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from calibrate.atomic import remove_outdated
from calibrate.formats.tables import write_table
from calibrate.notes import Note
from calibrate.report.panels import FORMATS, Panel, Sheet


@dataclass
class Output:
    """Saves figures and tables into the run folder, and gathers what the reader must be told."""

    folder: Path
    footnote: str
    notes: list[Note] = field(default_factory=list)

    def figure(self, sheet: Sheet | None) -> list[Panel]:
        return sheet.save(self.folder / "figures", self.footnote) if sheet else []

    def table(self, name: str, frame: pd.DataFrame) -> pd.DataFrame:
        write_table(frame, self.folder / "tables" / f"{name}.csv")
        return frame

    def remove(self, name: str) -> None:
        """What an earlier report saved under this name no longer holds."""
        for path in [*(f"figures/{name}.{suffix}" for suffix in FORMATS), f"tables/{name}.csv"]:
            remove_outdated(self.folder / path)
