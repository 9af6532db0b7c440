"""The rate and the length of MSRC-v2 19-1's one later step, scored on held-out training images.

    make msrc-19-1-tuning DATA_DIR=... FLAGS=--pretrained=...

No test image is scored.
"""

from kd_incremental.experiment.design import EF_CLS_T, FINE_TUNING, MAIN_METHODS, Method, Setup
from kd_incremental.experiment.tables import summary


def trial(method: Method, rate: float, updates: int) -> Method:
    tried = method.trial(rate)
    return tried.variant(tried.name, f"{tried.label}, {updates} updates", steps_per_class=updates)


TRIALS = ((1e-4, 50), (3e-4, 50), (3e-5, 150))
# The baseline and the README's method get two more.
MORE = dict.fromkeys((FINE_TUNING, EF_CLS_T), ((3e-5, 50), (1e-4, 150)))
METHODS = [trial(method, *values) for method in MAIN_METHODS for values in sorted(TRIALS + MORE.get(method, ()))]
SETUP = Setup("msrc", "19-1", settings={"holdout": True}, defaults={"preset": "small"})
TABLES = [summary("tuning_19_1", "MSRC-v2 19-1, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
