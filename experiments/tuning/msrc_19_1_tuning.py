"""The rate and the length of MSRC-v2 19-1's one later step, scored on held-out training images.

    make msrc-19-1-tuning DATA_DIR=... FLAGS=--pretrained=...

About 9 minutes on two CPU cores. No test image is scored.
"""

from kd_incremental.experiment.design import EF_CLS_T, FINE_TUNING, Method, Setup
from kd_incremental.experiment.tables import summary


def trial(method: Method, rate: float, updates: int) -> Method:
    tried = method.trial(rate)
    return tried.variant(tried.name, f"{tried.label}, {updates} updates", steps_per_class=updates)


TRIALS = ((3e-5, 50), (1e-4, 50), (3e-4, 50), (3e-5, 150), (1e-4, 150))
METHODS = [trial(method, *values) for method in (FINE_TUNING, EF_CLS_T) for values in TRIALS]
SETUP = Setup("msrc", "19-1", settings={"holdout": True}, defaults={"preset": "small"})
TABLES = [summary("tuning_19_1", "MSRC-v2 19-1, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
