"""The precision that models compute at."""

import contextlib
from collections.abc import Iterator

import keras
import tensorflow as tf


@contextlib.contextmanager
def precision(name: str) -> Iterator[None]:
    """Models built inside compute at this precision. Their weights and logits stay float32."""
    previous = keras.config.dtype_policy()
    keras.config.set_dtype_policy(name)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(previous)


@contextlib.contextmanager
def tensor_float_32(allowed: bool) -> Iterator[None]:
    """From Ampere on, TensorFlow rounds the inputs of float32 products to 10 bits unless it is told not to."""
    previous = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(allowed)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(previous)
