"""Tables 3 and S7: VOC2012, adding five classes at once.

    make voc-15-5 DATA_DIR=...

82,000 updates: about 20 hours at the pace of the paper's GPU.
Published mIoU: 55.4 fine-tuned, 65.8 with cls-T.
"""

from kd_incremental.experiment.design import E2LF, MAIN_AND_E2LF, Setup
from kd_incremental.experiment.tables import per_class

SETUP = Setup("voc", "15-5")
ACCURACY_METHODS = [method for method in MAIN_AND_E2LF if method != E2LF]
TABLES = [per_class("3", SETUP, MAIN_AND_E2LF), per_class("S7", SETUP, ACCURACY_METHODS, "accuracy")]
