"""Tracing a function once, for inputs of every size."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def traced(function: Callable[..., object], *signature: tf.TensorSpec, xla: bool = False) -> Any:
    """Returns `function` as one TensorFlow graph for all arguments that fit `signature`. `xla` turns XLA on."""
    graph_function = tf.function(function, autograph=False, jit_compile=True if xla else None)
    return graph_function.get_concrete_function(*signature)
