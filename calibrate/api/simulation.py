"""Growing one tree."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from calibrate.errors import InputError, blaming, warn
from calibrate.formats.parameter_sets import ParameterSet, read_parameter_set, write_parameter_set
from calibrate.formats.tables import write_table
from calibrate.formats.trees import write_tree
from calibrate.models.registry import find_model
from calibrate.models.sets import by_name, complete_set, load_set, portable, with_values
from calibrate.models.simulation import Simulation, grow_tree

_FILES = ("parameters.toml", "history.csv", "tree.csv", "tree.png")


def simulate(
    parameters: ParameterSet | str | Path | None = None,
    *,
    model: str | None = None,
    rules: str | None = None,
    years: int | None = None,
    values: Mapping[str, float] | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Simulation:
    """Grow one tree.

    Parameters
    ----------
    parameters : a built-in name, a TOML file or a parameter folder; by default the model's own
    model, rules, years, seed : replace those of the set
    values : replace parameters, by name or by the paper's symbol
    out : a folder for `history.csv`, `tree.csv`, `tree.png` and `parameters.toml`
    overwrite : allow replacing another simulation in that folder
    """
    chosen = load_set(parameters, model=model, rules=rules)
    if rules is None and isinstance(parameters, str | Path) and Path(parameters).is_dir():
        warn(f"{parameters}: a folder names no rules; took {chosen.rules}. Choose with --rules")
    grower = find_model(chosen.model)
    for name in by_name(grower, values or {}):
        if not grower.uses(chosen.rules, name):
            warn(f"{name} has no effect under the rules '{chosen.rules}'")
    years = (chosen.years or grower.default_years) if years is None else years
    chosen = replace(chosen, years=years, seed=chosen.seed if seed is None else seed)
    chosen = complete_set(with_values(chosen, values or {}))
    if out is not None and not overwrite:
        _refuse_other_simulation(Path(out), chosen)
    with blaming(chosen.rules):
        simulation = grow_tree(chosen, years)
    if simulation.status != "ok":
        warn(f"the tree is {simulation.status} after year {simulation.age}: {simulation.reason}")
    if out is not None:
        _save(simulation, Path(out))
    return simulation


def _refuse_other_simulation(folder: Path, parameters: ParameterSet) -> None:
    present = [name for name in _FILES if (folder / name).exists()]
    if present and not (
        _FILES[0] in present and complete_set(read_parameter_set(folder / _FILES[0])) == parameters
    ):
        raise InputError(
            f"{folder}: holds another simulation's {present[0]}; "
            "choose another folder, or add --overwrite"
        )


def _save(simulation: Simulation, folder: Path) -> None:
    from calibrate.report.tree_figure import save_tree_figure

    parameters, history, tree, picture = (folder / name for name in _FILES)
    write_parameter_set(portable(simulation.parameters), parameters)
    write_table(simulation.history, history)
    if simulation.tree is not None:
        write_tree(simulation.tree, tree)
        grown_by = dict.fromkeys([simulation.parameters.model, simulation.parameters.rules])
        title = f"Simulated: {', '.join(grown_by)}, {simulation.age} years"
        save_tree_figure(simulation.tree, picture, title)
