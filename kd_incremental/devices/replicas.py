"""Seeing the global batch from one replica. On a single device these are plain operations.

A loss returns a value whose mean over the replicas is the loss of the global batch.
"""

from __future__ import annotations

from kd_incremental.core.lazy import tf


def replica_count() -> int:
    return tf.distribute.get_strategy().num_replicas_in_sync


def replica_mean(value: tf.Tensor) -> tf.Tensor:
    if replica_count() == 1:
        return value
    return tf.distribute.get_replica_context().all_reduce("MEAN", value)


def masked_mean(values: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """The mean of `values` where `mask` holds, and 0 if it holds nowhere."""
    weights = tf.cast(mask, values.dtype)
    return tf.math.divide_no_nan(tf.reduce_sum(values * weights), replica_mean(tf.reduce_sum(weights)))


def global_batch(values: tf.Tensor) -> tf.Tensor:
    """The rows of every replica, with gradients flowing back to each."""
    if replica_count() == 1:
        return values
    return tf.distribute.get_replica_context().all_gather(values, axis=0)
