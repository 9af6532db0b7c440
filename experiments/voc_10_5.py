"""Table 5: VOC2012, adding five classes twice.

    make voc-10-5 DATA_DIR=...

102,000 updates: about 24 hours at the pace of the paper's GPU.
Published mIoU: 50.2 fine-tuned, 59.4 with dec.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import per_class

TABLES = [per_class("5", Setup("voc", "10-5"), MAIN_METHODS)]
