"""Tests that any model must pass for its searches to be resumable and its losses meaningful."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.protocol import GrowthEnded, Model
from calibrate.models.registry import find_model
from calibrate.models.sets import complete_set, load_set, with_values
from calibrate.tree.quantities import measured_on
from calibrate.tree.table import Tree

_MEASURED = ("height_m", "dbh_cm", "crown_base_m", "crown_radius_m", "needle_area_m2")


class ModelContract:
    """Subclass this in a pytest file, and name a registered model.

    >>> class TestMine(ModelContract):
    ...     model = "mine"

    `rules` limits the combinations tried, and `years` is how far the trees are grown.
    """

    model: str
    rules: tuple[str, ...] = ()
    years: int = 6

    def test_parameters_are_well_formed(self) -> None:
        parameters = self._model().parameters
        names = [name for each in parameters for name in {each.name, each.symbol} if name]
        assert len(names) == len(set(names)), "two parameters share a name or a symbol"
        for each in parameters:
            low, high = each.limits
            assert low <= each.default <= high, f"the default of {each.name} is outside its limits"
            if each.bounds:
                assert low <= each.bounds[0] < each.bounds[1] <= high, f"bad bounds of {each.name}"

    def test_the_same_set_grows_the_same_tree(self) -> None:
        for parameters in self._sets():
            first = self._record(parameters, self.years)
            self._record(replace(parameters, seed=1), self.years)
            assert first, "the model gave no stage"
            assert first == self._record(parameters, self.years), "use only `seed` for randomness"

    def test_a_stage_does_not_depend_on_the_final_age(self) -> None:
        for parameters in self._sets():
            shorter = self._record(parameters, self.years - 1)
            assert shorter == self._record(parameters, self.years)[: len(shorter)]

    def test_only_a_stochastic_model_depends_on_its_seed(self) -> None:
        for parameters in self._sets():
            one, other = (self._record(replace(parameters, seed=s), self.years) for s in (1, 2))
            assert (one != other) == self._model().stochastic, "`stochastic` says otherwise"

    def test_points_within_the_bounds_grow_valid_trees(self) -> None:
        model, random = self._model(), np.random.default_rng(0)
        bounds = {each.name: each.bounds for each in model.parameters if each.bounds}
        for parameters in self._sets():
            for corner in (0.0, 1.0, None, None):
                values = {
                    name: np.interp(
                        random.random() if corner is None else corner, (0, 1), bounds[name]
                    )
                    for name in model.fitted(parameters.rules)
                }
                self._record(complete_set(with_values(parameters, values)), self.years)

    def test_the_model_can_be_sent_to_a_worker(self) -> None:
        import pickle

        from joblib.externals.loky.backend.reduction import dumps

        assert pickle.loads(dumps(self._model())).name == self.model

    def _model(self) -> Model:
        return find_model(self.model)

    def _sets(self) -> list[ParameterSet]:
        combinations = self.rules or self._model().combinations()
        return [load_set(None, model=self.model, rules=rules) for rules in combinations]

    def _record(self, parameters: ParameterSet, years: int) -> list[dict[str, Any]]:
        """Each stage's measurements, checked on the way."""
        records: list[dict[str, Any]] = []
        try:
            for stage in self._model().grow(parameters, years):
                assert not records or stage.age > records[-1]["age"], "ages must rise"
                record = {name: stage.observe(name) for name in _MEASURED}
                if stage.tree is not None:
                    tree = Tree.from_columns(**vars(stage.tree()))
                    for name, said in record.items():
                        found = record[name] = measured_on(tree, name)
                        if said is not None and found is not None:
                            agree = math.isclose(said, found, rel_tol=0.01, abs_tol=1e-6)
                            assert agree, f"the model says {name} is {said}; its tree has {found}"
                assert all(value is None or math.isfinite(value) for value in record.values())
                records.append(record | {"age": stage.age})
        except GrowthEnded:
            return records
        assert records and records[-1]["age"] == years, f"the last stage must have age {years}"
        return records
