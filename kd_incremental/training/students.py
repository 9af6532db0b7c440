"""The model that each step starts from."""

import dataclasses

import numpy as np

from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.distillation.freezing import freeze
from kd_incremental.methods.base import Method
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.weights.pretrained import Pretrained
from kd_incremental.settings.config import Config
from kd_incremental.training.plan import Plan, PlannedStep


def make_student(
    config: Config, plan: Plan, planned: PlannedStep, teacher: DeepLab | None, pretrained: Pretrained | None
) -> DeepLab:
    """M_0 from pretrained or random weights; a later M_k as a copy of its teacher, partly frozen."""
    step = planned.step
    rng = np.random.default_rng([config.seed, step.index, 2])
    unweighted = "original" if config.backbone.startswith("resnet") and config.decoder == "v2" else "torchvision"
    spec = ModelSpec(
        backbone=config.backbone,
        style=teacher.spec.style if teacher else pretrained.style if pretrained else unweighted,
        output_stride=config.output_stride,
        aspp_rates=config.aspp_rates,
        upsampling=config.upsampling if config.decoder == "v2" else "half_pixel",
        decoder=config.decoder,
        rule=config.methods[0].rule if config.methods else "softmax",
        protocol=config.protocol,
        working_size=config.working_size,
        batch_statistics=config.batch_norm == "train",
        channels=plan.classes if config.head == "full" else plan.classes[: len(step.seen)],
        step_sizes=(len(step.new),),
        train_images=len(planned.train),
        updates=planned.updates,
    )
    if teacher is None:
        student = DeepLab(spec)
        student.randomize(rng)
        if pretrained:
            pretrained.load_into(student.encoder, fixed_norms=config.batch_norm == "fixed")
        if config.batch_norm == "train":
            _train_norms(student, config, [method for method in config.methods if method.acts_in_first_step])
        return student
    # A base model is this run's M_0, whatever steps it came from.
    earlier = teacher.spec.step_sizes if step.index > 1 else (teacher.num_classes,)
    frozen = any(method.freezes_norms for method in config.methods)
    by_the_batch, moves = (
        config.batch_norm == "train" and not frozen,
        bool(planned.updates) and config.freeze != "encoder",
    )
    from_batches = by_the_batch if moves else teacher.spec.batch_statistics
    spec = dataclasses.replace(spec, step_sizes=(*earlier, len(step.new)), batch_statistics=from_batches)
    student = teacher.successor(spec, rng, [method.start_new_classes for method in config.methods])
    if teacher.spec.batch_statistics and not from_batches:
        student.encoder.adapt_to_fixed_norms()
    freeze(student, config.freeze)
    if by_the_batch:
        _train_norms(student, config, config.methods)
    for conv in student.convs if frozen else ():
        conv.gamma.trainable = conv.beta.trainable = False
    return student


def _train_norms(model: DeepLab, config: Config, methods: list[Method]) -> None:
    """Normalises by the batch. Under the later recipe, a method without a momentum of its own takes MiB's."""
    usual = 0.9 if config.recipe == "later" else 0.99
    momentum = next((method.encoder_momentum for method in methods if method.encoder_momentum), usual)
    for conv in model.convs:
        conv.momentum = 0.9 if conv in model.aspp.body else momentum
