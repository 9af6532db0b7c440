"""The parts that an experiment is written in: a `Setup` is a task, and a `Method` is a way to take its steps.

A run is one method on one setup. The layouts in `tables` pair them, and `reproduce` trains the runs that a table needs:

    TABLES = [per_class("1", Setup("voc", "19-1"), [FINE_TUNING, CLS_T.variant("hot", "T = 4", temperature=4.0)])]
"""

from dataclasses import dataclass, field
from typing import Any

_DATASET_TITLES = {"voc": "VOC2012", "msrc": "MSRC-v2", "camvid": "CamVid"}


@dataclass(frozen=True)
class Method:
    """A way to take the incremental steps, which is usually one row of a table.

    Attributes:
        name: What `--methods` calls it, such as "ef_cls_t". Several methods may share a name.
        label: What tables and figures call it, such as "E_F + cls-T". It must be unique within a table.
        settings: Flags of `train`, by name, which the user's flags may not change. "loss" is the name of a loss, a
            `kd.Loss` of your own, or a list or tuple of those to add up. It is stored as a tuple.
    """

    name: str
    label: str
    settings: dict[str, Any] = field(hash=False)

    def __post_init__(self) -> None:
        if "loss" in self.settings:
            loss = self.settings["loss"]
            losses = tuple(loss) if isinstance(loss, list | tuple) else (loss,)
            object.__setattr__(self, "settings", {**self.settings, "loss": losses})  # The class is frozen.

    def variant(self, name: str, label: str, **settings: Any) -> "Method":
        """Makes a method that differs from this one in some settings.

        Args:
            name: What `--methods` calls the new method.
            label: What tables and figures call it.
            **settings: Flags of `train` to add or replace.

        Returns:
            The new method. This one is unchanged.
        """
        return Method(name, label, {**self.settings, **settings})

    def trial(
        self, rate: float, weight: float | None = None, temperature: float | None = None, pixels: str = "old"
    ) -> "Method":
        """Makes a variant for a search over hyperparameters.

        Args:
            rate: The learning rate of the incremental steps (`--incremental_lr`).
            weight: The distillation loss's weight (`--lambda_d`), or None to leave it as it is.
            temperature: The softmax temperature (`--temperature`), or None to leave it and `pixels` as they are.
            pixels: Which pixels to distil, "old" or "all" (`--distill_pixels`). It applies only with a `temperature`.

        Returns:
            A method whose label lists these values. It keeps this one's name, so `--methods` picks all trials at once.
        """
        label = f"{self.label}, rate {rate:g}"
        settings: dict[str, Any] = {"incremental_lr": rate}
        if weight is not None:
            label += f", lambda {weight:g}"
            settings["lambda_d"] = (weight,)
        if temperature is not None:
            label += f", T {temperature:g}, {pixels} pixels"
            settings["temperature"] = float(temperature)
            settings["distill_pixels"] = pixels
        return self.variant(self.name, label, **settings)


@dataclass(frozen=True)
class Setup:
    """A task that methods are compared on: a data set, and how its classes are divided among the steps.

    Attributes:
        dataset: A value of `--dataset`, such as "voc".
        scenario: "A-B", such as "15-5": step 0 learns class 0 and A more classes, and each later step learns B.
        order: The order of the classes: "default", "frequency", or class names with commas between them.
        protocol: Which images and labels a step gets: "sequential", "disjoint" or "overlapped".
        imagenet: Whether step 0 starts from ImageNet weights in place of the preset's.
        settings: Further flags of `train`, by name, which the user's flags may not change. A method's override them.
        defaults: Flags of `train` that hold unless the user, `settings` or the method gives another value.
    """

    dataset: str
    scenario: str
    order: str = "default"
    protocol: str = "sequential"
    imagenet: bool = False
    settings: dict[str, Any] = field(default_factory=dict, hash=False)
    defaults: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def title(self) -> str:
        """Returns the setup's name for captions, such as "VOC2012 15-5, frequency order, disjoint"."""
        dataset = _DATASET_TITLES.get(self.dataset, self.dataset)
        parts = [f"{dataset} {self.scenario}"]
        if self.order != "default":
            parts.append(f"{self.order} order")
        if self.protocol != "sequential":
            parts.append(self.protocol)
        if self.imagenet:
            parts.append("from ImageNet")
        return ", ".join(parts)


def _method(name: str, label: str, loss: str = "none", freeze: str = "none") -> Method:
    return Method(name, label, {"loss": (loss,), "freeze": freeze})


# The paper's methods. E_F freezes the encoder, and E_2LF its first two layers. cls distils the outputs, and cls-T does
# so with a temperature. enc and dec distil the encoder's and the decoder's features, and SPKD their similarities.
FINE_TUNING = _method("finetune", "Fine-tuning")
EF = _method("ef", "E_F", freeze="encoder")
E2LF = _method("e2lf", "E_2LF", freeze="first_two")
CLS = _method("cls", "cls", loss="cls")
CLS_T = _method("cls_t", "cls-T", loss="cls_t")
EF_CLS_T = _method("ef_cls_t", "E_F + cls-T", loss="cls_t", freeze="encoder")
E2LF_CLS_T = _method("e2lf_cls_t", "E_2LF + cls-T", loss="cls_t", freeze="first_two")
ENC = _method("enc", "enc", loss="enc")
DEC = _method("dec", "dec", loss="dec")
EF_DEC = _method("ef_dec", "E_F + dec", loss="dec", freeze="encoder")
SPKD = _method("spkd", "SPKD", loss="spkd")
SPKD_AVG = _method("spkd_avg", "SPKD-avg", loss="spkd_avg")

# The methods of later papers.
MIB = _method("mib", "MiB", loss="mib")
EF_MIB = MIB.variant("ef_mib", "E_F + MiB", freeze="encoder")
PLOP = _method("plop", "PLOP", loss="plop")
DKD = _method("dkd", "DKD", loss="dkd")
STAR = _method("star", "STAR", loss="star")

# A head that is fitted by least squares on frozen features.
RIDGE = _method("ridge", "Ridge", loss="ridge")
# A method with its own preset runs only if `--methods` names it or `--preset` names that preset. Without `--methods`,
# that `--preset` runs no other method.
RIDGE_ON_DINO = RIDGE.variant("dino", "Ridge on DINOv2", preset="dino")

# The two reference rows: the model of step 0, which the methods start from, and all classes trained at once.
BASE = Method("base", "M_0", {})
JOINT = Method("joint", "Joint", {})

# The rows that most of the paper's tables have, and those of its tables for one step of several classes.
MAIN_METHODS = (FINE_TUNING, EF, CLS_T, EF_CLS_T, ENC, DEC, SPKD_AVG)
MAIN_AND_E2LF = (FINE_TUNING, EF, E2LF, CLS_T, EF_CLS_T, E2LF_CLS_T, ENC, DEC, SPKD_AVG)
