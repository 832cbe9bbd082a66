"""TreeQSM's MATLAB files, of every generation."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.trees.columns import from_columns, treeqsm_places
from calibrate.formats.trees.cylinders import (
    OPTIONAL_COLUMNS,
    SEGMENT_LIMIT,
    Cylinders,
    choose_model,
)

# Our name for each field of the `cylinder` struct, and for each flat variable of version 2.0.
_FIELDS = {
    "radius": "radius",
    "length": "length",
    "start": "start",
    "axis": "axis",
    "parent": "parent",
    "extension": "extension",
    "branchorder": "order",
    "positioninbranch": "position",
    "rad": "radius",
    "len": "length",
    "sta": "start",
    "axe": "axis",
    "cpar": "parent",
    "cext": "extension",
    "boc": "branch_of_cylinder",
    "bord": "order_of_branch",
    "cyldata": "table",
} | {name: name for name in OPTIONAL_COLUMNS}
_NO_CYLINDERS_IN = ("branch", "treedata", "rundata", "pmdistance", "triangulation", "#refs#")
_NESTING_LIMIT = 4
_MODEL_LIMIT = 10_000

Model = dict[str, Any]


def is_matlab(head: bytes) -> bool:
    return head.startswith((b"MATLAB ", b"\x89HDF")) and (b"MAT-file" in head[:32] or head[0] > 127)


def read_treeqsm(path: Path, model: int | None) -> Cylinders:
    import h5py

    try:
        with warnings.catch_warnings(action="ignore"):
            if h5py.is_hdf5(path):
                file = h5py.File(path, "r", locking=False)
                models = _listed(_hdf5_models(file, "", 0))
            else:
                file, models = None, _listed(_version_5_models(path))
        try:
            if not models:
                raise InputError(
                    f"{path}: holds no TreeQSM model: neither a struct with the field 'cylinder' "
                    "nor the variables Rad, Len, Sta, Axe and CPar; save the model itself"
                )
            optimal = next((i for i, (name, _) in enumerate(models) if _is_optimal(name)), None)
            fields = models[choose_model(str(path), len(models), model, optimal)][1]
            arrays = {name: _array(value, name, path) for name, value in fields.items()}
        finally:
            if file is not None:
                file.close()
    except (InputError, PermissionError, Warning):
        raise
    except Exception:  # The libraries raise almost anything on a damaged file.
        raise InputError(
            f"{path}: the MATLAB file is damaged or cut off; save or copy it again"
        ) from None
    with np.errstate(all="ignore"):
        columns = _columns(arrays, path)
    return from_columns(columns, str(path), lambda row: f"{path}: cylinder {row + 1}")


def _is_optimal(name: str) -> bool:
    return name.lower().startswith("opt")


def _listed(models: Iterator[tuple[str, Model]]) -> list[tuple[str, Model]]:
    """Optimal models go last, so that model 3 is the third of the array beside them."""
    found = [model for _, model in zip(range(_MODEL_LIMIT), models, strict=False)]
    return sorted(found, key=lambda model: _is_optimal(model[0]))


def _as_model(fields: dict[str, Any]) -> Model | None:
    model = {_FIELDS[key.lower()]: value for key, value in fields.items() if key.lower() in _FIELDS}
    return (
        model if "table" in model or len(model.keys() & {"radius", "start", "axis"}) > 1 else None
    )


def _version_5_models(path: Path) -> Iterator[tuple[str, Model]]:
    from scipy.io import loadmat

    def search(value: Any, name: str, depth: int) -> Iterator[tuple[str, Model]]:
        if depth > 2 * _NESTING_LIMIT:
            return
        if hasattr(value, "_fieldnames"):
            value = vars(value)
        if isinstance(value, dict):
            if model := _as_model(value):
                yield name, model
                return
            for key, inner in value.items():
                if key.lower() not in _NO_CYLINDERS_IN:
                    yield from search(inner, name or key, depth + 1)
        elif isinstance(value, np.ndarray) and value.dtype == object:
            for inner in value.ravel(order="F"):
                yield from search(inner, name, depth + 1)

    with path.open("rb") as stream:
        return search(loadmat(stream, struct_as_record=False), "", 0)


def _hdf5_models(node: Any, name: str, depth: int) -> Iterator[tuple[str, Model]]:
    """Search a version 7.3 file, in which an array of structs is a dataset of references."""
    import h5py

    if depth > _NESTING_LIMIT:
        return
    if isinstance(node, h5py.Group):
        # Links and external storage could lead to other files.
        own = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
        members = {key: node[key] for key in own if key.lower() not in _NO_CYLINDERS_IN}
        if model := _as_model(members):
            yield name, model
            return
        for key, inner in members.items():
            yield from _hdf5_models(inner, name or key, depth + 1)
    elif h5py.check_ref_dtype(node.dtype) and node.size <= _MODEL_LIMIT and not node.external:
        for reference in node[()].ravel():
            if isinstance(inner := node.file[reference], h5py.Group):
                yield from _hdf5_models(inner, name, depth + 1)


def _array(value: Any, name: str, path: Path) -> Floats:
    """A field as a matrix, the way round that MATLAB shows it."""
    in_hdf5 = hasattr(value, "attrs")
    if not hasattr(value, "dtype") or value.dtype.kind not in "buif" or value.ndim > 2:
        raise InputError(f"{path}: the cylinders' {name} is not a matrix of numbers; mend it")
    if value.size > 20 * SEGMENT_LIMIT or (in_hdf5 and (value.external or value.is_virtual)):
        raise InputError(f"{path}: the cylinders' {name} is too large or in another file")
    if in_hdf5 and value.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    with np.errstate(all="ignore"):
        matrix = np.atleast_2d(np.asarray(value[()], dtype=np.float64))
    return matrix.T if in_hdf5 else matrix


def _columns(arrays: dict[str, Floats], path: Path) -> dict[str, Floats]:
    table = arrays.get("table", np.empty((0, 0)))
    if "radius" not in arrays and table.size and (places := treeqsm_places(table[:20])):
        return {name: table[:, place] for name, place in places.items()}
    for name in ("radius", "length", "start", "axis", "parent"):
        if name not in arrays or not arrays[name].size:
            raise InputError(f"{path}: the cylinders have no {name}; save the whole model")
    count = arrays["radius"].size
    columns = {}
    for name, matrix in arrays.items():
        if name in ("table", "order_of_branch") or not matrix.size:
            continue
        width = 3 if name in ("start", "axis") else 1
        if name == "branch_of_cylinder" and matrix.size == 3 * count:
            width = 3
        if matrix.shape not in ((count, width), (width, count)):
            raise InputError(
                f"{path}: {name} is {matrix.shape[0]} by {matrix.shape[1]} for {count} cylinders; "
                "when filtering a model, filter every field alike"
            )
        matrix = matrix if matrix.shape == (count, width) else matrix.T
        if width == 1:
            columns[name] = matrix[:, 0]
        elif name == "branch_of_cylinder":
            columns["order"], columns["position"] = matrix[:, 1], matrix[:, 2]
        else:
            columns |= {f"{name}_{x}": matrix[:, i] for i, x in enumerate("xyz")}
    branch = columns.pop("branch_of_cylinder", np.zeros(count))
    orders = arrays.get("order_of_branch", np.empty(0)).ravel()
    if np.isin(branch, np.arange(len(orders)) + 1).all():
        columns["order"] = orders[branch.astype(int) - 1]
    return columns
