"""Experiments: what their files are written in, running them, and their reports.

`design` and `tables` are public, and need no TensorFlow.
"""
