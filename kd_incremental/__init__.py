"""Incremental semantic segmentation by knowledge distillation (Michieli and Zanuttigh, 2021).

The names in `__all__` are the public Python API, with `experiment.design` and `experiment.tables` for experiment
files; every other submodule is internal. They are imported on first use, so that a command can answer `--help`
without loading TensorFlow.
"""

import importlib
from typing import Any

__version__ = "0.4.0"

_PUBLIC = {
    "Distiller": "distillation.distiller",
    "FeatureLoss": "distillation.feature",
    "InputError": "core.errors",
    "Learner": "learner.learner",
    "Loss": "distillation.loss",
    "MiBLoss": "methods.mib",
    "OutputLoss": "distillation.output",
    "SimilarityLoss": "distillation.similarity",
    "fit_ridge": "training.fit_ridge",
    "load_model": "models.keras_file",
    "wrap": "models.wrapping.wrapped",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
