"""One file for each method, and the list of them. The paper's are here, under its equation numbers."""

from kd_incremental.methods import feature, output, similarity
from kd_incremental.methods.base import Method
from kd_incremental.methods.later import dkd, mib, plop, ridge, star

_LIST: list[Method] = [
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
METHODS = {method.name: method for method in _LIST}
SETTINGS = {setting.name: setting for method in _LIST for setting in method.settings}
