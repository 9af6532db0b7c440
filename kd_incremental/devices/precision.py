"""The precision that models compute at."""

import contextlib
from collections.abc import Iterator

import keras
import tensorflow as tf


@contextlib.contextmanager
def precision(name: str) -> Iterator[None]:
    """Makes the models built inside compute under this Keras dtype policy. Their weights and logits stay float32."""
    previous = keras.config.dtype_policy()
    keras.config.set_dtype_policy(name)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(previous)


@contextlib.contextmanager
def tensor_float_32(allowed: bool) -> Iterator[None]:
    """Allows or forbids TF32 inside the block.

    With TF32, GPUs from Ampere on round the inputs of float32 products to 10 bits. TensorFlow allows it by default.
    """
    previous = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(allowed)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(previous)
