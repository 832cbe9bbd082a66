"""Parameter sets from and for other programs."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from calibrate.experiment.set_import import import_set
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.exchange import export_set
from calibrate.models.registry import find_model, model_names
from calibrate.models.sets import load_set
from calibrate.outputs import refuse_replacing


def import_parameters(
    source: str | Path,
    *,
    model: str | None = None,
    rules: str | None = None,
    weights: str | None = None,
    years: int | None = None,
    values: Mapping[str, float] | None = None,
    out: str | Path | None = None,
) -> tuple[ParameterSet, list[str]]:
    """Make a complete parameter set of values that were fitted elsewhere.

    Parameters
    ----------
    source
        A LIGNUM parameter folder, a run folder, a table or JSON of fitted values, a TOML set or a
        built-in name.
    model
        Whose parameters a table holds.
    rules
        The rule combination; of a run, the one to take instead of the best.
    weights
        Of a run with several weight sets, the one to take instead of the first.
    years
        The age to grow to by default.
    values
        Run options and other values, by name or by the paper's symbol.
    out
        A TOML file to write the set to.

    Returns
    -------
    parameters : ParameterSet
        The complete set.
    notes : list[str]
        Lines that say what was taken, ignored and defaulted.

    Examples
    --------
    >>> import calibrate
    >>> parameters, notes = calibrate.import_parameters("pine-2018", values={"p1": 0.3})
    >>> parameters.values["light_threshold"]
    0.3
    """
    if out is not None:
        refuse_replacing(Path(out), [Path(source)])
    return import_set(
        source, model, rules, weights, years, values or {}, None if out is None else Path(out)
    )


def export_parameters(
    parameters: ParameterSet | str | Path, out: str | Path, *, rules: str | None = None
) -> list[str]:
    """Write a parameter set as a new folder for the C++ LIGNUM.

    Parameters
    ----------
    parameters
        A set, a TOML file or a built-in name.
    out
        A folder that is new or empty.
    rules
        Replace those of the set.

    Returns
    -------
    list[str]
        Lines on what was written. The last is the command that runs the C++ program on it.

    Examples
    --------
    >>> import calibrate, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(calibrate.export_parameters("pine-2018", folder, rules="ebh")[-1])
    crowndens 33 MetaFile.txt -hw 10 -voxelCalculation 5 -toFile out.dat -EBH
    """
    refuse_replacing(Path(out))
    return export_set(load_set(parameters, rules=rules), Path(out))


def list_parameters() -> pd.DataFrame:
    """List the built-in parameter sets.

    Returns
    -------
    pd.DataFrame
        A table with the name, model, rules and source of each.

    Examples
    --------
    >>> import calibrate
    >>> calibrate.list_parameters()["name"][0]
    'pine-2018'
    """
    rows = [
        (name, model, found.rules, found.source)
        for model in model_names()
        for name, found in find_model(model).built_in_sets().items()
    ]
    return pd.DataFrame(rows, columns=["name", "model", "rules", "source"])
