"""Methods, setups, and the runs that pair them."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Method:
    name: str
    """What `--methods` calls it."""
    label: str
    settings: dict[str, Any] = field(hash=False)
    """Flags of `train`. "loss" is a name or a `kd.Loss` of your own, or several of those to add up."""

    def __post_init__(self) -> None:
        if "loss" in self.settings:
            loss = self.settings["loss"]
            losses = tuple(loss) if isinstance(loss, list | tuple) else (loss,)
            object.__setattr__(self, "settings", {**self.settings, "loss": losses})

    def variant(self, name: str, label: str, **settings: Any) -> "Method":
        return Method(name, label, {**self.settings, **settings})

    def trial(
        self, rate: float, weight: float | None = None, temperature: float | None = None, pixels: str = "old"
    ) -> "Method":
        """A variant for tuning. All of a method's trials answer to its name."""
        label = f"{self.label}, rate {rate:g}"
        settings = dict[str, Any](incremental_lr=rate)
        if weight is not None:
            label += f", lambda {weight:g}"
            settings["lambda_d"] = (weight,)
        if temperature is not None:
            label += f", T {temperature:g}, {pixels} pixels"
            settings |= {"temperature": float(temperature), "distill_pixels": pixels}
        return self.variant(self.name, label, **settings)


@dataclass(frozen=True)
class Setup:
    """A data set and a scenario. `settings` are fixed; `defaults` give way to flags."""

    dataset: str
    scenario: str
    order: str = "default"
    protocol: str = "sequential"
    imagenet: bool = False
    """Start from ImageNet weights instead of the preset's."""
    settings: dict[str, Any] = field(default_factory=dict, hash=False)
    defaults: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def title(self) -> str:
        name = {"voc": "VOC2012", "msrc": "MSRC-v2", "camvid": "CamVid"}.get(self.dataset, self.dataset)
        applies = {f"{self.order} order": self.order != "default", self.protocol: self.protocol != "sequential"}
        applies["from ImageNet"] = self.imagenet
        return ", ".join([f"{name} {self.scenario}", *(words for words in applies if applies[words])])


def _method(name: str, label: str, loss: str = "none", freeze: str = "none") -> Method:
    return Method(name, label, {"loss": (loss,), "freeze": freeze})


FINE_TUNING = _method("finetune", "Fine-tuning")
EF = _method("ef", "E_F", freeze="encoder")
E2LF = _method("e2lf", "E_2LF", freeze="first_two")
CLS = _method("cls", "cls", "cls")
CLS_T = _method("cls_t", "cls-T", "cls_t")
EF_CLS_T = _method("ef_cls_t", "E_F + cls-T", "cls_t", "encoder")
E2LF_CLS_T = _method("e2lf_cls_t", "E_2LF + cls-T", "cls_t", "first_two")
ENC = _method("enc", "enc", "enc")
DEC = _method("dec", "dec", "dec")
EF_DEC = _method("ef_dec", "E_F + dec", "dec", "encoder")
SPKD = _method("spkd", "SPKD", "spkd")
SPKD_AVG = _method("spkd_avg", "SPKD-avg", "spkd_avg")
MIB = _method("mib", "MiB", "mib")
EF_MIB = MIB.variant("ef_mib", "E_F + MiB", freeze="encoder")
PLOP = _method("plop", "PLOP", "plop")
DKD = _method("dkd", "DKD", "dkd")
STAR = _method("star", "STAR", "star")
RIDGE = _method("ridge", "Ridge", "ridge")
# A row with a preset of its own runs when `--preset` or `--methods` names it, and is then the only one by default.
RIDGE_ON_DINO = RIDGE.variant("dino", "Ridge on DINOv2", preset="dino")
# The two reference rows: the model that every method starts from, and all classes trained at once.
BASE = Method("base", "M_0", {})
JOINT = Method("joint", "Joint", {})

# The rows that most of the paper's tables have, and those of its tables for one step of several classes.
MAIN_METHODS = (FINE_TUNING, EF, CLS_T, EF_CLS_T, ENC, DEC, SPKD_AVG)
MAIN_AND_E2LF = (FINE_TUNING, EF, E2LF, CLS_T, EF_CLS_T, E2LF_CLS_T, ENC, DEC, SPKD_AVG)
