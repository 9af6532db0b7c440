"""Table 4: VOC2012, adding ten classes at once.

    make voc-10-10 DATA_DIR=...

122,000 updates: about 29 hours at the pace of the paper's GPU.
Published mIoU: 65.6 fine-tuned, 66.5 with E_2LF + cls-T.
"""

from kd_incremental.experiment.design import MAIN_AND_E2LF, Setup
from kd_incremental.experiment.tables import per_class

TABLES = [per_class("4", Setup("voc", "10-10"), MAIN_AND_E2LF)]
