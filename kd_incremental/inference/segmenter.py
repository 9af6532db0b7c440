"""What predicting, scoring and exporting need of a model."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from kd_incremental.core.model_spec import ModelSpec


class Segmenter(Protocol):
    """A model that gives each pixel a logit for each class."""

    spec: ModelSpec
    """Its classes, the steps that learned them, and its working size."""
    weights: Sequence[Any]
    tiles_itself: bool
    """If so, it takes an image of any size in bounded memory, and gives a coarser grid of logits that spans it."""

    def traced_logits(self, images: Any) -> Any:
        """For an export to trace: RGB 0..255 [batch, height, width, 3] to logits [batch, rows, columns, channels]."""

    def logits_function(self) -> Callable[[np.ndarray, Callable[[np.ndarray], None]], np.ndarray]:
        """Returns a `models.network.LogitsFunction`, with the weights that the model has now."""
