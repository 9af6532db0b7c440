"""Experiments: the sets of runs behind the paper's tables.

An experiment is a Python file that defines `TABLES` with the two public modules, `design` and `tables`, which need no
TensorFlow. `schedule` works out its runs, with their configs from `run_configs`, and `runner` trains them. `reports`
then writes the tables and figures, from the run folders and the manifest that `manifest` describes.
"""
