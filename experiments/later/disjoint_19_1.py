"""MiB, PLOP, DKD and STAR on VOC2012 19-1, disjoint.

    make disjoint-19-1 DATA_DIR=...
    make disjoint-19-1 DATA_DIR=... FLAGS=--preset=dino    # only ridge on DINOv2, on a CPU

Published mIoU: 67.4 with MiB, 76.38 with STAR.
"""

from kd_incremental.experiment.design import DKD, EF_CLS_T, FINE_TUNING, JOINT, MIB, PLOP, RIDGE_ON_DINO, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("voc", "19-1", protocol="disjoint", defaults={"preset": "later"})
METHODS = (FINE_TUNING, EF_CLS_T, MIB, PLOP, DKD, STAR, RIDGE_ON_DINO, JOINT)
TABLES = [final_scores("disjoint_19_1", SETUP, METHODS, objects_only=[MIB])]
