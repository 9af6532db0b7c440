"""The paper's two ways to freeze the encoder."""

from kd_incremental.models.encoders.encoder import Encoder


def freeze(encoder: Encoder, scheme: str) -> None:
    """`encoder` is the paper's E_F, and `first_two` its E_2LF. A convolution's norm freezes with it."""
    for layer in encoder.in_order()[: {"none": 0, "first_two": 2, "encoder": None}[scheme]]:
        layer.trainable = False
