"""Tables 7, 8 and 9: VOC2012, adding five classes one by one.

    make voc-15-1 DATA_DIR=...

72,000 updates: about 17 hours at the pace of the paper's GPU.
Published mIoU: 44.2 fine-tuned, 64.6 with E_F + cls-T.
"""

from kd_incremental.experiment.design import CLS_T, DEC, EF, EF_CLS_T, ENC, FINE_TUNING, MAIN_METHODS, SPKD_AVG, Setup
from kd_incremental.experiment.tables import classes_by_step, methods_by_step, per_class

SETUP = Setup("voc", "15-1")
TABLES = [
    per_class("7", SETUP, MAIN_METHODS),
    methods_by_step("8", SETUP, (FINE_TUNING, EF, CLS_T, EF_CLS_T, DEC, ENC, SPKD_AVG)),
    classes_by_step("9", SETUP, EF_CLS_T),
]
