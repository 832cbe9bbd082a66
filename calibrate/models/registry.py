"""Finding models by name: the built-in ones, and those that users add."""

import copy
import sys
import traceback
import types
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from calibrate.errors import InputError, unknown_name
from calibrate.formats.text import read_text
from calibrate.models.own_folder import grow_in_own_folder
from calibrate.models.protocol import Model

DEFAULT_MODEL = "lignum"
ENTRY_POINT_GROUP = "calibrate.plugins"

_PLUGIN_MODULE = "calibrate_plugin"
_BUILT_IN = {"lignum": "Lignum", "greenlab": "GreenLab", "peach": "Peach"}
_models: dict[str, Model] = {}

# What users have registered, as calls that repeat it in a worker process.
REGISTRATIONS: dict[str, Callable[[], None]] = {}


def register_model(model: Model) -> None:
    """Make a model of your own known by its name, to every command and experiment.

    Parameters
    ----------
    model
        An instance of your subclass of `Model`.

    Returns
    -------
    None

    Examples
    --------
    >>> import calibrate
    >>> class Steady(calibrate.Model):
    ...     name = "steady"
    ...     def grow(self, parameters, years):
    ...         for age in range(1, years + 1):
    ...             yield calibrate.Stage(age=age, history={"height_m": 0.5 * age})
    >>> calibrate.register_model(Steady())
    >>> calibrate.simulate(model="steady", years=2).history["height_m"].tolist()
    [0.5, 1.0]
    """
    if not isinstance(model, Model) or not isinstance(getattr(model, "name", None), str):
        raise InputError("register_model takes an instance of a Model subclass that has a name")
    if model.name in _BUILT_IN:
        raise InputError(f"model '{model.name}' is built in; choose another name")
    _models[model.name] = model
    if model.own_folder:
        enclosed: Any = copy.copy(model)
        enclosed.grow = partial(grow_in_own_folder, model.grow)
        _models[model.name] = enclosed
    REGISTRATIONS[f"model {model.name}"] = partial(register_model, model)


def own_rules() -> list[str]:
    """The rules that users have added to a built-in model."""
    return [key.removeprefix("rule ") for key in REGISTRATIONS if key.startswith("rule ")]


def is_own_code(model: str, rules: str) -> bool:
    """Whether growing this combination runs a model or a rule that a user has added."""
    return model not in _BUILT_IN or not set(own_rules()).isdisjoint(rules.split("+"))


def has_installed_plugins() -> bool:
    return bool(metadata.entry_points(group=ENTRY_POINT_GROUP))


def model_names() -> list[str]:
    _load_entry_points()
    return list(_BUILT_IN | _models)


def find_model(name: str) -> Model:
    if name not in model_names():
        raise InputError(unknown_name("model", name, model_names()))
    if name not in _models:
        _models[name] = getattr(import_module(f"calibrate.models.{name}.model"), _BUILT_IN[name])()
    return _models[name]


def load_plugin(path: Path) -> None:
    """Run a Python file that registers rules or models."""
    source, key = read_text(path), f"plugin {path.absolute()}"
    _run_plugin(source, path)
    REGISTRATIONS.pop(key, None)  # Workers run plugins in the order of their last loading.
    REGISTRATIONS[key] = partial(_set_up_again, source, path.absolute())


def registrations() -> list[Callable[[], None]]:
    """Calls that give a worker the models of this process. The plugins' set-up comes first."""
    keys = sorted(REGISTRATIONS, key=lambda key: not key.startswith("plugin "))
    return [REGISTRATIONS[key] for key in keys]


def _set_up_again(source: str, path: Path) -> None:
    """What a plugin does to the libraries that it imports does not travel with its functions."""
    try:
        _run_plugin(source, path)
    except InputError as error:
        # What it has read from a file does travel, so a cluster's node need not have that file.
        if not isinstance(error.__cause__, FileNotFoundError):
            mend = "; install it wherever workers run" * isinstance(error.__cause__, ImportError)
            raise InputError(f"{error}{mend}") from None


def _run_plugin(source: str, path: Path) -> None:
    module = sys.modules[_PLUGIN_MODULE] = types.ModuleType(_PLUGIN_MODULE)
    module.__file__ = str(path.absolute())
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    finally:
        # What cannot be imported is sent to workers whole, so they need not have the file.
        del sys.modules[_PLUGIN_MODULE]


@cache
def _load_entry_points() -> None:
    for entry_point in metadata.entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry_point.load()
        except Exception as error:
            raise InputError(
                f"plugin {entry_point.value}: {type(error).__name__}: {error}"
            ) from error
