"""Tables 14 and S10: MSRC-v2, adding five classes at once.

    make msrc-15-5 DATA_DIR=...

72,000 updates: about 17 hours at the pace of the paper's GPU.
Published mIoU: 78.0 fine-tuned, 85.1 with dec.
FLAGS=--preset=small takes minutes on a CPU; docs/results.md has those scores.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import per_class

SETUP = Setup("msrc", "15-5")
TABLES = [per_class("14", SETUP, MAIN_METHODS), per_class("S10", SETUP, MAIN_METHODS, "accuracy")]
