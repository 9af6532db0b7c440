"""The search behind the `small` preset's values: MSRC-v2 15-5, scored on held-out training images.

    make msrc-tuning DATA_DIR=... FLAGS=--pretrained=...

About 30 minutes on two CPU cores; README.md beside this file has the scores. No test image is scored.
"""

from typing import Any

from kd_incremental.experiment.design import CLS_T, DEC, EF, EF_CLS_T, ENC, FINE_TUNING, SPKD_AVG, Method, Setup
from kd_incremental.experiment.tables import summary


def setup(base_lr: float) -> Setup:
    return Setup("msrc", "15-5", settings={"holdout": True, "base_lr": base_lr}, defaults={"preset": "small"})


# The rate, lambda, T and pixels of each trial.
_BOTH = [
    (1, 1, "old"),
    (1, 2, "old"),
    (4, 2, "old"),
    (1, 1, "all"),
    (1, 2, "all"),
    (4, 2, "all"),
    (1, 4, "all"),
    (4, 4, "all"),
]
TRIALS: dict[Method, list[tuple[Any, ...]]] = {
    FINE_TUNING: [(rate,) for rate in (1e-5, 3e-5, 5e-5, 1e-4, 3e-4)],
    EF: [(rate,) for rate in (1.5e-5, 3e-5, 5e-5, 1e-4, 3e-4, 1e-3)],
    CLS_T: [*((1e-4, *rest) for rest in _BOTH), (2e-4, 4, 2, "old"), (4e-4, 4, 2, "old")],
    EF_CLS_T: [*((3e-4, *rest) for rest in _BOTH), (1e-4, 1, 2, "old"), (1e-4, 4, 2, "old"), (6e-4, 1, 1, "old")],
    ENC: [(1.5e-5, 10), (3e-5, 10), (5e-5, 10), (1e-4, 10), (1e-4, 100)],
    DEC: [(1e-4, 0.3), (1e-4, 3), (1e-4, 10), (1e-4, 30), (5e-5, 3)],
    SPKD_AVG: [(3e-5, 10), (5e-5, 10), (1e-4, 10), (1e-4, 100)],
}
METHODS = [method.trial(*values) for method, trials in TRIALS.items() for values in trials]
TABLES = [
    summary(
        "tuning_0", "The rate of step 0", {f"{rate:g}": setup(rate) for rate in (1.25e-4, 2.5e-4, 5e-4)}, (), False
    ),
    summary("tuning_1", "The settings of the incremental step", setup(5e-4), METHODS, joint=False),
]
FIGURES = False
