"""Tables 15 and S11: MSRC-v2, adding five classes one by one.

    make msrc-15-1 DATA_DIR=...

72,000 updates: about 17 hours at the pace of the paper's GPU.
Published mIoU: 63.9 fine-tuned, 78.5 with cls-T.
FLAGS=--preset=small takes minutes on a CPU; docs/results.md has those scores.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import per_class

SETUP = Setup("msrc", "15-1")
TABLES = [per_class("15", SETUP, MAIN_METHODS), per_class("S11", SETUP, MAIN_METHODS, "accuracy")]
