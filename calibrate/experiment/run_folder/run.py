"""An open run folder: the study, and what has been evaluated of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from calibrate.experiment.run_folder.store import Store
from calibrate.experiment.study import Study


@dataclass(frozen=True)
class Run:
    folder: Path
    study: Study
    store: Store
    versions: Mapping[str, str]

    def weights(self) -> dict[str, Mapping[str, float]]:
        """The weight sets by name, without `balanced` until its pilot sample is complete."""
        saved = self.store.saved_weights()
        known = {name: weights or saved.get(name) for name, weights in self.study.weights.items()}
        return {name: weights for name, weights in known.items() if weights}
