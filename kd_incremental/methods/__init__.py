"""The registry of the values of `--loss`, and one file for each method that came after the paper.

The paper's own methods are in `distillation/`.
"""

from kd_incremental.distillation import feature, output, similarity
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.methods import dkd, mib, plop, ridge, star

_LIST: list[Algorithm] = [
    output.ClsT(),
    output.Cls(),
    feature.Enc(),
    feature.Dec(),
    similarity.Spkd(),
    similarity.SpkdAvg(),
    mib.MiB(),
    plop.Plop(),
    dkd.Dkd(),
    star.Star(),
    ridge.Ridge(),
]
ALGORITHMS = {algorithm.name: algorithm for algorithm in _LIST}
"""Every algorithm, by its value of `--loss`."""
RELEASED = ("cls_t", "cls", "enc", "dec", "spkd", "spkd_avg", "mib", "plop", "dkd", "star", "ridge")
"""The algorithms whose results tests hold fixed. Any other may still change, so its runs are named after its code."""
SETTINGS = {setting.name: setting for algorithm in _LIST for setting in algorithm.settings}
"""The flags of all algorithms, by name."""
