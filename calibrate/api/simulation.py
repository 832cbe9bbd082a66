"""Growing one tree."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from calibrate.errors import blaming, warn
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.registry import find_model
from calibrate.models.sets import by_name, complete_set, load_set, with_values
from calibrate.outputs import refuse_replacing
from calibrate.simulation.single_tree import Simulation, grow_tree
from calibrate.workflows.simulation_files import refuse_other_simulation, save_simulation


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
    parameters
        A built-in name, a TOML file or a parameter folder; by default the model's own.
    model, rules, years, seed
        Replace those of the set.
    values
        Replace parameters, by name or by the paper's symbol.
    out
        A folder for `history.csv`, `tree.csv`, `tree.png` and `parameters.toml`.
    overwrite
        Allow replacing another simulation in that folder.

    Returns
    -------
    Simulation
        The tree, its history year by year, and the complete set that grew it.

    Examples
    --------
    >>> import calibrate
    >>> pine = calibrate.simulate(rules="lignum+budview", years=3)
    >>> pine.history["height_m"].round(2).tolist()
    [0.47, 0.71, 1.01]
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
    if out is not None:
        source = [Path(parameters)] if isinstance(parameters, str | Path) else []
        refuse_replacing(Path(out, "parameters.toml"), source)
    if out is not None and not overwrite:
        refuse_other_simulation(Path(out), chosen)
    with blaming(chosen.rules):
        simulation = grow_tree(chosen, years)
    if simulation.status != "ok":
        warn(f"the tree is {simulation.status} after year {simulation.age}: {simulation.reason}")
    if out is not None:
        save_simulation(simulation, Path(out))
    return simulation
