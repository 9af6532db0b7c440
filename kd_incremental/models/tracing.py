"""Tracing a function once, for inputs of every size."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def traced(function: Callable[..., object], *signature: tf.TensorSpec, xla: bool = False) -> Any:
    return tf.function(function, autograph=False, jit_compile=xla or None).get_concrete_function(*signature)
