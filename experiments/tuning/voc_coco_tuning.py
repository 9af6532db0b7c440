"""The lambdas of the `cpu_coco` preset, and fine-tuning's own best rate, on held-out VOC photos.

    make voc-coco-tuning DATA_DIR=...

Each loss's lambdas lie around the one that brings it to the size of the cross-entropy. No test image is scored.
"""

from kd_incremental.experiment.design import CLS_T, DEC, EF_CLS_T, EF_DEC, ENC, FINE_TUNING, SPKD_AVG, Setup
from kd_incremental.experiment.tables import summary

RATE = 5e-5
METHODS = [
    *(FINE_TUNING.trial(rate) for rate in (2e-6, 5e-6, 1.5e-5)),
    *(CLS_T.trial(RATE, weight, 2) for weight in (1.0, 4.0)),
    *(EF_CLS_T.trial(RATE, weight, 2) for weight in (1.0, 4.0, 16.0)),
    *(ENC.trial(RATE, weight) for weight in (100.0, 1000.0)),
    *(DEC.trial(RATE, weight) for weight in (10.0, 50.0)),
    *(EF_DEC.trial(RATE, weight) for weight in (10.0, 50.0)),
    *(SPKD_AVG.trial(RATE, weight) for weight in (100.0, 1000.0)),
]
SETUP = Setup("voc", "19-1", settings={"holdout": True}, defaults={"preset": "cpu_coco"})
TABLES = [summary("tuning_voc_coco", "VOC2012 19-1, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
