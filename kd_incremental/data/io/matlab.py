"""Masks in MATLAB files: SBD's, those in Berkeley's form as CrackForest has them, and a plain matrix."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.io.opening import ImageFile

_DAMAGE_ERRORS = (zlib.error, OSError, LookupError, TypeError, ValueError, RuntimeError)


def read_matlab_mask(path: ImageFile) -> np.ndarray:
    """Returns the values [height, width] of the file's `Segmentation`, or else of its only matrix."""
    import scipy.io  # Slow to import.

    try:
        matrices = dict(_matrices_in(_variables(path), ""))
    except (scipy.io.matlab.MatReadError, *_DAMAGE_ERRORS) as error:
        raise InputError(f"{path}: is not a readable MATLAB file ({error!r})") from error
    segmentations = [name for name in matrices if name.endswith(".Segmentation")]
    names = [name for name in segmentations if name.startswith(".GTcls")] or segmentations or list(matrices)
    if len(names) != 1:
        found = f"has several matrices ({few(name[1:] for name in names)})" if names else "has no matrix"
        raise InputError(f"{path}: {found}; it needs one, or a struct with a Segmentation, as SBD's GTcls")
    if names[0].startswith(".GTinst"):
        raise InputError(f"{path}: numbers SBD's instances. The classes are in the files with a GTcls, under cls/")
    values = matrices[names[0]]
    is_berkeleys = names[0].startswith(".groundTruth") and names == segmentations
    return values.astype(np.int64) - 1 if is_berkeleys and values.min() > 0 else values  # Theirs count from 1.


def _variables(path: ImageFile) -> dict[str, Any]:
    """Returns a MATLAB file's variables, by name."""
    import h5py
    import scipy.io

    with path.open("rb") as file:
        try:
            return {
                name: value for name, value in scipy.io.loadmat(file, simplify_cells=True).items() if name[0] != "_"
            }
        except NotImplementedError:  # Version 7.3 is HDF5, with the axes in the other order.
            with h5py.File(file) as hdf5:
                names: list[str] = []
                hdf5.visit(names.append)
                arrays = [name for name in names if isinstance(hdf5[name], h5py.Dataset)]
                return {name.replace("/", "."): hdf5[name][()].T for name in arrays}


def _matrices_in(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each numeric matrix under nested structs and cells, with its path, such as `.GTcls.Segmentation`."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _matrices_in(item, f"{name}.{key}")
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _matrices_in(item, f"{name}{{{number}}}")
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "buif":
        yield name, value
