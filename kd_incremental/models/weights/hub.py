"""Weights by name from the Hugging Face Hub: `hf://OWNER/NAME`, with an optional `@REVISION`.

Only `model.safetensors` and `config.json` are fetched. Both hold numbers and names, never code.
"""

import contextlib
import dataclasses
import re
from pathlib import Path

import numpy as np

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import read_json
from kd_incremental.models.styles import STYLES
from kd_incremental.models.weights import torchvision
from kd_incremental.models.weights.pretrained import Pretrained

WEIGHTS = "model.safetensors"
_NAME = re.compile(r"hf://(?P<repository>\w[\w.-]*/\w[\w.-]*)(?:@(?P<revision>\w[\w./-]*))?")


def read(name: str, backbone: str, by_hand: str = "name it with --pretrained") -> Pretrained:
    """Fetches an encoder's weights from the Hub, or takes them from its cache.

    Args:
        name: `hf://OWNER/NAME`, with an optional `@REVISION`.
        backbone: The encoder that they are for.
        by_hand: Ends the advice after a failed download: "fetch the file on another machine, and ...".

    Returns:
        The weights. Their `origin` names the commit that was used.

    Raises:
        InputError: If the name is malformed, the download fails, or the weights expect another input normalisation.
    """
    match = _NAME.fullmatch(name)
    if not match:
        raise InputError(f"--pretrained={name} must be hf://OWNER/NAME or hf://OWNER/NAME@REVISION.")
    repository = match["repository"]
    weights = _fetch(repository, match["revision"] or "main", WEIGHTS, by_hand)
    commit = weights.parent.name  # The Hub's cache keeps each file in a folder named after its commit.
    origin = f"hf://{repository}@{commit}"
    with contextlib.suppress(_NotFetchedError):  # Many repositories have the weights alone.
        config = _fetch(repository, commit, "config.json", by_hand)
        _check_normalisation(origin, config)
    return dataclasses.replace(torchvision.read(weights, backbone), origin=origin)


class _NotFetchedError(InputError):
    """A file could not be had from the Hub or from its cache."""


def _fetch(repository: str, revision: str, file: str, by_hand: str) -> Path:
    """Returns the path of a repository's file in the Hub's cache, after downloading it if need be."""
    import huggingface_hub  # Slow to import.
    from huggingface_hub import errors

    try:
        return Path(huggingface_hub.hf_hub_download(repository, file, revision=revision))
    except Exception as error:  # The errors of its HTTP library come through as they are, and differ by version.
        if isinstance(error, errors.LocalEntryNotFoundError):
            cause = "The Hub is out of reach or refuses it, and its cache has no copy."
        elif isinstance(error, errors.EntryNotFoundError):
            cause = "The repository has no such file, and pickled weights are never read, since they can run code."
        else:
            one_line = " ".join(str(error).split())
            cause = one_line[:300].rstrip(".") + "."
        raise _NotFetchedError(
            f"Could not get {file} of {repository} at {revision}. {cause} Check the name. Or fetch "
            f"https://huggingface.co/{repository}/resolve/{revision}/{file} on another machine, and {by_hand}."
        ) from error


def _check_normalisation(origin: str, config: Path) -> None:
    """Raises InputError if a repository's config states another input normalisation than ImageNet's.

    Some timm models have torchvision's tensor names but other inputs, and would load without complaint.
    """
    stated = read_json(config, ()).get("pretrained_cfg", {})
    style = STYLES["torchvision"]
    for key, ours in (("mean", np.divide(style.mean, 255)), ("std", np.divide(style.std, 255))):
        if not np.allclose(stated.get(key, ours), ours, atol=1e-3):
            raise InputError(
                f"{origin} was trained on inputs with the {key} {stated[key]}, and this encoder has ImageNet's, "
                f"{ours.round(3).tolist()}. Choose other weights."
            )
