"""Forgetting, distillation and least squares, on shapes drawn in code.

    make demo

A few minutes on two CPU cores; docs/results.md has the scores.
"""

from kd_incremental.experiment.design import CLS_T, EF_CLS_T, FINE_TUNING, RIDGE, Setup
from kd_incremental.experiment.tables import summary

METHODS = (FINE_TUNING, CLS_T, EF_CLS_T, RIDGE)
TABLES = [
    summary("demo", "Adding ring and cross to a model of four shapes", Setup("shapes", "4-2"), METHODS, joint=False)
]
