"""The model that each step starts from."""

import dataclasses

import numpy as np

from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.distillation.freezing import freeze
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
    unweighted = "original" if config.backbone.startswith("resnet") else "torchvision"
    spec = ModelSpec(
        backbone=config.backbone,
        style=teacher.spec.style if teacher else pretrained.style if pretrained else unweighted,
        output_stride=config.output_stride,
        aspp_rates=config.aspp_rates,
        upsampling=config.upsampling,
        protocol=config.protocol,
        working_size=config.working_size,
        channels=plan.classes if config.head == "full" else plan.classes[: len(step.seen)],
        step_sizes=(len(step.new),),
        train_images=len(planned.train),
        updates=planned.updates,
    )
    if teacher is None:
        student = DeepLab(spec)
        student.randomize(rng)
        if pretrained:
            pretrained.load_into(student.encoder)
        return student
    # A base model is this run's M_0, whatever steps it came from.
    earlier = teacher.spec.step_sizes if step.index > 1 else (teacher.num_classes,)
    spec = dataclasses.replace(spec, step_sizes=(*earlier, len(step.new)))
    student = teacher.successor(spec, rng, [method.start_new_classes for method in config.methods])
    freeze(student, config.freeze)
    return student
