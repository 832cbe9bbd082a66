"""Find out which growth rules explain real trees.

What this module exports is the public interface. Names load on first use, so that
`calibrate --help` does not wait for the numerical libraries.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "InputError": "errors",
    "InputWarning": "errors",
    "Tree": "tree.table",
    "ParameterSet": "formats.parameter_sets",
    "Simulation": "models.simulation",
    "simulate": "api.simulation",
    "measure": "api.scoring",
    "tree_loss": "api.scoring",
    "score": "api.scoring",
    "init": "api.experiments",
    "run": "api.experiments",
    "compare": "api.experiments",
    "predict": "api.predictions",
    "Results": "analysis.results",
    "import_parameters": "api.parameters",
    "export_parameters": "api.parameters",
    "list_parameters": "api.parameters",
    "Diagnosis": "analysis.diagnostics.diagnosis",
    "diagnose": "api.results",
    "write_report": "api.results",
    "Model": "models.protocol",
    "Parameter": "models.protocol",
    "Observable": "models.protocol",
    "Stage": "models.protocol",
    "GrowthEnded": "models.protocol",
    "ModelContract": "models.contract",
    "register_function": "models.plain",
    "register_model": "models.registry",
    "register_elongation": "models.lignum.own_rules",
    "read_tree": "api.trees",
    "write_tree": "api.trees",
    "Segmentation": "scan.pipeline",
    "segment": "api.scans",
    "segment_plot": "api.plots",
    "scan_tree": "api.scans",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tree-calibrate")
    if name not in _HOMES:
        raise AttributeError(f"module 'calibrate' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"calibrate.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOMES)
