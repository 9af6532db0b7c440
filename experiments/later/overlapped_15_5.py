"""MiB, PLOP, DKD and STAR on VOC2012 15-5, overlapped.

    make overlapped-15-5 DATA_DIR=...
    make overlapped-15-5 DATA_DIR=... FLAGS=--preset=dino    # only ridge on DINOv2, on a CPU

Published mIoU: 70.08 with MiB, 74.86 with STAR.
"""

from kd_incremental.experiment.design import DKD, EF_CLS_T, FINE_TUNING, JOINT, MIB, PLOP, RIDGE_ON_DINO, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("voc", "15-5", protocol="overlapped", defaults={"preset": "later"})
METHODS = (FINE_TUNING, EF_CLS_T, MIB, PLOP, DKD, STAR, RIDGE_ON_DINO, JOINT)
TABLES = [final_scores("overlapped_15_5", SETUP, METHODS)]
