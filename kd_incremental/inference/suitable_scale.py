"""Warning of photos whose size suggests another scale than the one at which a model learned thin things."""

from collections.abc import Mapping

from kd_incremental.core.errors import few
from kd_incremental.core.model_spec import ModelSpec

_TOLERATED_RATIO = 2


def scale_warnings(spec: ModelSpec, sides: Mapping[str, int]) -> list[str]:
    """Returns warnings about the photos with those longer sides, by name. A model of large objects has none."""
    usual = spec.thin_at_side
    if usual is None:
        return []
    learned = f"This model learned thin or small things in photos of about {usual} pixels"
    warnings = []
    if larger := [name for name, side in sides.items() if side > _TOLERATED_RATIO * usual]:
        warnings.append(
            f"{learned}, and {len(larger)} photos are over twice as large ({few(larger)}). They were shrunk, which "
            f"suits a sharper photo of a like scene. If they show a larger area, give --tile_size={usual}."
        )
    if smaller := [name for name, side in sides.items() if side * _TOLERATED_RATIO < usual]:
        warnings.append(
            f"{learned}, and {len(smaller)} photos are under half as large ({few(smaller)}). If they were shrunk, thin "
            "things may have been lost: predict the originals."
        )
    return warnings
