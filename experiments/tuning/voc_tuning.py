"""The lambdas and the temperature of the `cpu` preset, and fine-tuning's own best rate, on held-out VOC photos.

    make voc-tuning DATA_DIR=...

No test image is scored.
"""

from kd_incremental.experiment.design import CLS_T, DEC, EF_CLS_T, EF_DEC, FINE_TUNING, SPKD, SPKD_AVG, Setup
from kd_incremental.experiment.tables import summary

RATE = 2.5e-4
METHODS = [
    *(FINE_TUNING.trial(rate) for rate in (1e-5, 5e-5)),
    *(CLS_T.trial(RATE, weight, 2) for weight in (4.0, 16.0)),
    *(EF_CLS_T.trial(RATE, *values) for values in ((4.0, 2), (16.0, 2), (16.0, 4))),
    *(DEC.trial(RATE, weight) for weight in (30.0, 150.0)),
    EF_DEC.trial(RATE, 100.0),
    SPKD.trial(RATE, 10.0),
    *(SPKD_AVG.trial(RATE, weight) for weight in (10.0, 100.0)),
]
SETUP = Setup("voc", "19-1", settings={"holdout": True}, defaults={"preset": "cpu"})
TABLES = [summary("tuning_voc", "VOC2012 19-1, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
