"""The rates of the `dino` preset's methods with a frozen encoder, on held-out VOC photos.

    make voc-dino-tuning DATA_DIR=... FLAGS="--images_per_class=75 --feature_dir=features"

No test image is scored.
"""

from kd_incremental.experiment.design import EF, EF_CLS_T, MIB, RIDGE, Setup
from kd_incremental.experiment.tables import summary

FROZEN = (EF, EF_CLS_T, MIB.variant("ef_mib", "E_F + MiB", freeze="encoder"))
METHODS = [*(method.trial(rate) for method in FROZEN for rate in (0.1, 0.5)), RIDGE]
SETUP = Setup("voc", "19-1", settings={"holdout": True}, defaults={"preset": "dino"})
TABLES = [summary("tuning_voc_dino", "VOC2012 19-1 on a frozen DINOv2, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
