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
    """The rows [batch, width] of every replica, with gradients flowing back to each."""
    if replica_count() == 1:
        return values
    # Not all_gather, whose gradient is registered for good and keeps the graph and its models alive.
    context = tf.distribute.get_replica_context()
    place = context.replica_id_in_sync_group
    rows = values.shape[0]
    if rows is None:  # The last batch of `fit` may be dealt out unevenly.
        counts = context.all_reduce("SUM", tf.one_hot(place, replica_count()) * _rows(values))
        before, total = (tf.cast(tf.reduce_sum(part), tf.int32) for part in (counts[:place], counts))
        after = total - before - tf.shape(values)[0]
    else:
        before = place * rows
        after = (replica_count() - 1 - place) * rows
    return context.all_reduce("SUM", tf.pad(values, [[before, after], [0, 0]]))


def _rows(values: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.shape(values)[0], tf.float32)


def own_rows(values: tf.Tensor) -> tf.Tensor:
    """This replica's part of values that each has made for the whole global batch."""
    if replica_count() == 1:
        return values
    rows = tf.shape(values)[0] // replica_count()
    first = rows * tf.distribute.get_replica_context().replica_id_in_sync_group
    return values[first : first + rows]
