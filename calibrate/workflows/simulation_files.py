"""The folder that `simulate` writes."""

from pathlib import Path

from calibrate.errors import InputError
from calibrate.formats.parameter_sets import ParameterSet, read_parameter_set, write_parameter_set
from calibrate.formats.tables import write_table
from calibrate.formats.trees import write_tree
from calibrate.models.sets import complete_set, portable
from calibrate.simulation.single_tree import Simulation

_FILES = ("parameters.toml", "history.csv", "tree.csv", "tree.png")


def refuse_other_simulation(folder: Path, parameters: ParameterSet) -> None:
    present = [name for name in _FILES if (folder / name).exists()]
    if present and not (
        _FILES[0] in present and complete_set(read_parameter_set(folder / _FILES[0])) == parameters
    ):
        raise InputError(
            f"{folder}: holds another simulation's {present[0]}; "
            "choose another folder, or add --overwrite"
        )


def save_simulation(simulation: Simulation, folder: Path) -> None:
    from calibrate.report.tree_figure import save_tree_figure

    parameters, history, tree, picture = (folder / name for name in _FILES)
    write_parameter_set(portable(simulation.parameters), parameters)
    write_table(simulation.history, history)
    if simulation.tree is not None:
        write_tree(simulation.tree, tree)
        grown_by = dict.fromkeys([simulation.parameters.model, simulation.parameters.rules])
        title = f"Simulated: {', '.join(grown_by)}, {simulation.age} years"
        save_tree_figure(simulation.tree, picture, title)
