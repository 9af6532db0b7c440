"""MiB, PLOP, DKD and STAR on VOC2012 10-1, disjoint.

    make disjoint-10-1 DATA_DIR=...
    make disjoint-10-1 DATA_DIR=... FLAGS=--preset=dino    # only ridge on DINOv2, on a CPU

There are no published numbers for it.
"""

from kd_incremental.experiment.design import DKD, EF_CLS_T, FINE_TUNING, JOINT, MIB, PLOP, RIDGE_ON_DINO, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("voc", "10-1", protocol="disjoint", defaults={"preset": "later"})
METHODS = (FINE_TUNING, EF_CLS_T, MIB, PLOP, DKD, STAR, RIDGE_ON_DINO, JOINT)
TABLES = [final_scores("disjoint_10_1", SETUP, METHODS)]
