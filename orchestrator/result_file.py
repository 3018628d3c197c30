"""`samples.h5`: plain HDF5, which h5py and MATLAB's h5read open without this package."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..scenario.errors import ScenarioError
from .curves import FIXED, Curves

FORMAT = 1


def write(path: Path, curves: Curves) -> None:
    import h5py

    draft, count, at = path.with_name(f".{path.name}.tmp"), curves.samples.count, 0
    try:
        # Through a Python file, a full disk is an ordinary OSError; HDF5's own driver can abort the process.
        with draft.open("w+b") as stream, h5py.File(stream, "w") as file, np.errstate(all="ignore"):
            file.attrs.update({"format_version": FORMAT, "saddlenet": __version__})
            for name in FIXED:
                values = curves(name)
                if values.dtype == object:
                    values = np.array([text.encode() for text in values], bytes)
                    values = values.astype(h5py.string_dtype("utf-8", max(values.itemsize, 1)))
                file[name] = values
            for chunk in curves.chunks():
                for name, work_out in chunk.items():
                    values = work_out()
                    dataset = file.require_dataset(name, (count, *values.shape[1:]), "<f8")
                    if values.size:
                        dataset[at : at + len(values)] = values
                at += len(values)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, name: str, rows: Any = ()) -> NDArray[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            if file.attrs["format_version"] > FORMAT:
                raise ScenarioError(
                    f"It has format {file.attrs['format_version']}, which is newer than this saddlenet. Upgrade it.",
                    file=path,
                )
            dataset = file[name]
            return np.asarray((dataset.asstr() if dataset.dtype.kind == "S" else dataset)[rows])
    except (OSError, KeyError) as error:
        raise ScenarioError(
            f"The samples cannot be read ({error}). `saddlenet resume` writes them again.", file=path
        ) from None
