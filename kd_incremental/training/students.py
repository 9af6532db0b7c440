"""The model that each step starts from."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.distillation.freezing import freeze
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.keras_file import build_network
from kd_incremental.models.network import Network
from kd_incremental.models.weights.pretrained import Pretrained
from kd_incremental.settings.config import Config
from kd_incremental.training.plan import Plan, PlannedStep


def make_student(
    config: Config, plan: Plan, planned: PlannedStep, teacher: Network | None, pretrained: Pretrained | None
) -> Network:
    """Returns M_0, from pretrained or random weights; or any later M_k, as a partly frozen copy of its teacher."""
    rng = np.random.default_rng([config.seed, planned.step.index, 2])
    if teacher is not None:
        return _from_teacher(config, _spec(config, plan, planned, teacher.spec.style), planned, teacher, rng)
    own_style = ENCODERS[config.backbone].style if config.decoder == "v2" else "torchvision"
    student = build_network(_spec(config, plan, planned, pretrained.style if pretrained else own_style))
    student.randomize(rng)
    if pretrained:
        pretrained.load_into(student.encoder, fixed_norms=config.batch_norm == "fixed")
    if config.batch_norm == "train":
        _train_norms(student, config, [each for each in config.algorithms if each.acts_in_first_step])
    return student


def _spec(config: Config, plan: Plan, planned: PlannedStep, style: str) -> ModelSpec:
    """Returns the description of a step's model, as if that step were its only one."""
    step = planned.step
    return ModelSpec(
        backbone=config.backbone,
        style=style,
        output_stride=config.output_stride,
        aspp_rates=config.aspp_rates,
        upsampling=config.upsampling if config.decoder == "v2" else "half_pixel",
        decoder=config.decoder,
        rule=config.algorithms[0].rule if config.algorithms else "softmax",
        protocol=config.protocol,
        working_size=config.working_size,
        least_size=config.least_size,
        intensity=plan.data.imaging.intensity,
        bands=plan.data.imaging.bands,
        pixel_stage=int(config.pixel_stage),
        presence_power=ENCODERS[config.backbone].presence_power,
        batch_statistics=config.batch_norm == "train",
        channels=plan.classes if config.head == "full" else plan.classes[: len(step.seen)],
        step_sizes=(len(step.new),),
        train_images=len(planned.train),
        updates=planned.updates,
    )


def _from_teacher(
    config: Config, spec: ModelSpec, planned: PlannedStep, teacher: Network, rng: np.random.Generator
) -> Network:
    step = planned.step
    # A base model is this run's M_0, whatever steps it came from.
    earlier = teacher.spec.step_sizes if step.index > 1 else (teacher.num_classes,)
    freezes_norms = any(algorithm.freezes_norms for algorithm in config.algorithms)
    by_the_batch = config.batch_norm == "train" and not freezes_norms
    encoder_changes = bool(planned.updates) and config.freeze != "encoder"
    from_batches = by_the_batch if encoder_changes else teacher.spec.batch_statistics
    spec = dataclasses.replace(spec, step_sizes=(*earlier, len(step.new)), batch_statistics=from_batches)
    student = teacher.successor(spec, rng, [algorithm.start_new_classes for algorithm in config.algorithms])
    if teacher.spec.batch_statistics and not from_batches:
        student.encoder.adapt_to_fixed_norms()
    freeze(student.encoder, config.freeze)
    if by_the_batch:
        _train_norms(student, config, config.algorithms)
    if freezes_norms:
        for conv in student.convs:
            conv.gamma.trainable = conv.beta.trainable = False
    return student


def _train_norms(model: Network, config: Config, algorithms: Sequence[Algorithm]) -> None:
    """Normalises by the batch. Under the later recipe, a method without a momentum of its own takes MiB's."""
    usual = 0.9 if config.recipe == "later" else 0.99
    momentum = next((each.encoder_momentum for each in algorithms if each.encoder_momentum), usual)
    for conv in model.convs:
        conv.momentum = 0.9 if conv in model.aspp.body else momentum
