"""The losses and freezing schemes behind the names on the command line."""

from kd_incremental.config import Config
from kd_incremental.distillation.losses.base import Loss
from kd_incremental.distillation.losses.feature import FeatureLoss
from kd_incremental.distillation.losses.mib import MiBLoss
from kd_incremental.distillation.losses.output import OutputLoss
from kd_incremental.distillation.losses.similarity import SimilarityLoss
from kd_incremental.models.deeplab import BRANCHES, DeepLab
from kd_incremental.models.encoder import BLOCKS


def make_losses(config: Config) -> list[Loss]:
    return [_make_loss(name, weight, config) for name, weight in zip(config.loss, config.lambda_d, strict=True)]


def _make_loss(name: str, weight: float, config: Config) -> Loss:
    match name:
        case "cls" | "cls_t":
            temperature = config.temperature if name == "cls_t" else 1.0
            return OutputLoss(weight=weight, temperature=temperature, pixels=config.distill_pixels, name=name)
        case "enc":
            return FeatureLoss(BLOCKS if config.enc_blocks == "all" else ["encoder"], weight=weight, name=name)
        case "dec":
            return FeatureLoss([BRANCHES[number - 1] for number in config.dec_branches], weight=weight, name=name)
        case "spkd" | "spkd_avg":
            return SimilarityLoss(weight=weight, average=name == "spkd_avg", name=name)
        case "mib":
            return MiBLoss(weight=weight, name=name)
    raise ValueError(f"Unknown loss {name!r}.")


def freeze(model: DeepLab, scheme: str) -> None:
    """`encoder` is the paper's E_F, and `first_two` its E_2LF. A convolution's norm freezes with it."""
    for conv in list(model.encoder.convs.values())[: {"none": 0, "first_two": 2, "encoder": None}[scheme]]:
        conv.trainable = False
