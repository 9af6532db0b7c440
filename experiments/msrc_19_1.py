"""Tables 13 and S9: MSRC-v2, adding the last class.

    make msrc-19-1 DATA_DIR=...

48,000 updates: about 11 hours at the pace of the paper's GPU.
Published mIoU: 83.7 fine-tuned, 88.6 with E_F + cls-T.
FLAGS=--preset=small takes minutes on a CPU; docs/results.md has those scores.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import per_class

SETUP = Setup("msrc", "19-1")
TABLES = [per_class("13", SETUP, MAIN_METHODS), per_class("S9", SETUP, MAIN_METHODS, "accuracy")]
