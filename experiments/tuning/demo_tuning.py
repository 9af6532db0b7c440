"""The search behind the `tiny` preset's values, scored on held-out training images of `shapes`.

    make demo-tuning

About 12 minutes on two CPU cores; README.md beside this file says how the values were chosen.
"""

from typing import Any

from kd_incremental.experiment.design import CLS_T, DEC, EF_CLS_T, FINE_TUNING, SPKD_AVG, Method, Setup
from kd_incremental.experiment.tables import summary

_OUTPUT = [(4, 2, "all"), (1, 2, "all"), (4, 2, "old")]
# The rate, lambda, T and pixels of each trial.
TRIALS: dict[Method, list[tuple[Any, ...]]] = {
    FINE_TUNING: [(1e-4,), (3e-4,), (1e-3,), (3e-3,)],
    CLS_T: [(3e-4, 2, 2, "all"), (3e-4, 4, 2, "old"), (1e-3, 4, 2, "all"), *((3e-3, *rest) for rest in _OUTPUT)],
    EF_CLS_T: [(3e-3, 1, 2, "all"), (3e-3, 2, 2, "all"), (3e-3, 4, 2, "old")],
    DEC: [(3e-4, 1), (3e-4, 10), (3e-3, 0.1), (3e-3, 1)],
    SPKD_AVG: [(3e-4, 1), (1e-3, 10), (1e-3, 100)],
}
METHODS = [method.trial(*values) for method, trials in TRIALS.items() for values in trials]
SETUP = Setup("shapes", "4-2", settings={"holdout": True})
TABLES = [summary("demo_tuning", "Shapes 4-2, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
