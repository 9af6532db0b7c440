"""A DeepLab as fixed features under one linear map, for fitting that map without gradients."""

import numpy as np
import tensorflow as tf

from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.folded import folded_encoder


class LinearView:
    """Sees `model` as `aligned()` would have it. A `teacher` must have the same encoder."""

    def __init__(self, model: DeepLab, teacher: DeepLab | None) -> None:
        self._model = model if model.spec.upsampling != "original" else model.aligned()
        self._encode = folded_encoder(self._model)
        if teacher is not None:

            def decode(encoded: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
                # On the padded size, even the original rule has the geometry that it was trained with.
                padded = tf.zeros(tf.concat([[1], self._model.upsampling.padded(size), [0]], 0))
                logits = teacher.decode({"block5": encoded}, padded)["logits"]
                return logits[0, : size[0], : size[1], : teacher.num_classes]

            signature = tf.TensorSpec([1, None, None, model.encoder.channels]), tf.TensorSpec([2], tf.int32)
            self._teach = tf.function(decode, autograph=False).get_concrete_function(*signature)

    def encode(self, image: np.ndarray) -> tf.Tensor:
        return self._encode(image[None])

    def teachers_classes(self, encoded: tf.Tensor, size: tuple[int, ...]) -> np.ndarray:
        return self._teach(encoded, tf.constant(size)).numpy().argmax(axis=-1)

    def cells(self, encoded: tf.Tensor, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In float64, for each cell: phi, which ends in a 1; and t, the pixels of each class that the cell feeds."""
        phi = self._model.linear_inputs(encoded)
        targets = self._model.upsampling.transposed(labels, phi.shape[:2], self._model.num_classes)
        return phi.reshape(-1, phi.shape[-1]), targets.reshape(-1, targets.shape[-1])
