"""The rates of the `small` preset for MSRC-v2 15-1, scored on held-out training images.

    make msrc-15-1-tuning DATA_DIR=... FLAGS=--pretrained=...

About an hour on two CPU cores; README.md beside this file has the scores. No test image is scored.
"""

from typing import Any

from kd_incremental.experiment.design import CLS_T, DEC, EF, EF_CLS_T, ENC, FINE_TUNING, SPKD_AVG, Method, Setup
from kd_incremental.experiment.tables import summary

_LOW = [(1e-5,), (3e-5,), (1e-4,)]
# The rate of each trial; then lambda, T and pixels, where they are not those chosen on 15-5.
TRIALS: dict[Method, list[tuple[Any, ...]]] = {
    FINE_TUNING: _LOW,
    EF: _LOW,
    CLS_T: [(3e-5,), (1e-4,), (3e-5, 1, 2, "all"), (1e-4, 1, 2, "all")],
    EF_CLS_T: [(3e-5,), (1e-4,), (1e-4, 1, 2, "all"), (3e-4, 1, 4, "all")],
    ENC: _LOW,
    DEC: _LOW,
    SPKD_AVG: _LOW,
}
METHODS = [method.trial(*values) for method, trials in TRIALS.items() for values in trials]
SETUP = Setup("msrc", "15-1", settings={"holdout": True}, defaults={"preset": "small"})
TABLES = [summary("tuning_15_1", "MSRC-v2 15-1, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
