"""The paper's two ways to freeze the encoder."""

from kd_incremental.models.deeplab import DeepLab


def freeze(model: DeepLab, scheme: str) -> None:
    """`encoder` is the paper's E_F, and `first_two` its E_2LF. A convolution's norm freezes with it."""
    for conv in list(model.encoder.convs.values())[: {"none": 0, "first_two": 2, "encoder": None}[scheme]]:
        conv.trainable = False
