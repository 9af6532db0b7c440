"""The choices that start a model, and that it keeps for good."""

from __future__ import annotations

import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import HIGH_BYTE
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.devices.startup import import_tensorflow_quietly
from kd_incremental.learner.labelled import Labelled
from kd_incremental.learner.scale import choose_scale
from kd_incremental.learner.state import State

if TYPE_CHECKING:
    from kd_incremental.models.network import Network

log = logging.getLogger(__name__)

_BACKBONES = ("dinov2_small", "dinov2_base")
_LEAST_WORKING_SIZE = 17


class Start(NamedTuple):
    """The arguments of `Learner` that have these names. Each is None unless the user gave it."""

    base: Path | None
    working_size: int | None
    pretrained: str | None
    backbone: str | None

    @classmethod
    def checked(
        cls, base: str | Path | None, working_size: int | None, pretrained: str | Path | None, backbone: str | None
    ) -> Start:
        """Returns what a user gave. Raises InputError if it cannot be used."""
        if working_size is not None and (not isinstance(working_size, int) or working_size < _LEAST_WORKING_SIZE):
            raise InputError(f"--working_size={working_size} must be a whole number, at least {_LEAST_WORKING_SIZE}.")
        if base and (pretrained or backbone):
            raise InputError(
                f"--base brings its own weights. Leave --{'pretrained' if pretrained else 'backbone'} out."
            )
        if backbone not in (None, *_BACKBONES):
            raise InputError(f"`learn` starts from {' or '.join(_BACKBONES)}. For {backbone}, give a step as --base.")
        base = Path(base).expanduser() if base else None
        return cls(base, working_size, str(pretrained) if pretrained else None, backbone)

    def new_model(self, first_round: Labelled | None) -> tuple[Network, State]:
        """Returns the network and the state of a new model. Without a base, its first round decides the scale."""
        import_tensorflow_quietly()
        from kd_incremental.learner import networks

        if self.base:
            network, state = networks.from_base(self.base, self.working_size)
        else:
            assert first_round is not None
            scale, why = choose_scale(first_round.survey(), self.working_size)
            if why:
                log.info("%s --working_size overrides it.", why)
            network, state = networks.fresh(self.backbone or _BACKBONES[0], scale, self.pretrained)
        if first_round is not None:
            intensity, bands = first_round.imaging
            intensity = None if intensity == HIGH_BYTE else intensity
            network.spec = dataclasses.replace(network.spec, intensity=intensity, bands=bands)
        return network, state

    def check_fits(self, spec: ModelSpec, path: Path) -> None:
        """Raises InputError if these choices contradict those of the stored model at `path`."""
        for flag, given in (("working_size", self.working_size), ("backbone", self.backbone)):
            stored = getattr(spec, flag)
            if given not in (None, stored):
                raise InputError(
                    f"{path} has learned at --{flag}={stored}, and its sums hold only for that. Leave the flag out, or "
                    "start a new model."
                )
