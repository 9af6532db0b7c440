"""Tables 11 and S8: VOC2012, adding ten classes one by one.

    make voc-10-1 DATA_DIR=...

102,000 updates: about 24 hours at the pace of the paper's GPU.
Published mIoU: 37.1 fine-tuned, 55.3 with enc.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import per_class

SETUP = Setup("voc", "10-1")
TABLES = [per_class("11", SETUP, MAIN_METHODS), per_class("S8", SETUP, MAIN_METHODS, "accuracy")]
