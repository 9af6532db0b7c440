"""Two rates for each method and scenario of folder-later, scored on held-out training images.

make folder-later-tuning DATA_DIR=... FLAGS=--pretrained=...
"""

from kd_incremental.experiment.design import DKD, EF_CLS_T, FINE_TUNING, MIB, PLOP, STAR, Setup
from kd_incremental.experiment.tables import summary

RATES = {
    "15-5": {
        FINE_TUNING: (1e-5, 1e-4),
        EF_CLS_T: (3e-5, 1e-4),
        **dict.fromkeys((MIB, PLOP, DKD), (1e-4, 3e-4)),
        STAR: (3e-4, 1e-3),
    },
    "15-1": {**dict.fromkeys((FINE_TUNING, EF_CLS_T, MIB, PLOP), (1e-5, 1e-4)), DKD: (1e-4, 1e-3), STAR: (3e-4, 1e-3)},
}
TABLES = [
    summary(
        f"tuning_later_{name}",
        f"Overlapped {name}, held-out images",
        Setup("folder", name, protocol="overlapped", settings={"holdout": True}, defaults={"preset": "small_later"}),
        [method.trial(rate) for method, rates in trials.items() for rate in rates],
        joint=False,
    )
    for name, trials in RATES.items()
]
FIGURES = False
