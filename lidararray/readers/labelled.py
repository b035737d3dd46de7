"""NetCDF files of models, photometers and profile products, opened with xarray."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import ReadError

MAX_VALUES = 2**25
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def signature(path: str | PathLike[str], name: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise ReadError(f"{name}: the file cannot be read ({error.strerror}). Check its path.") from None


def is_netcdf(path: str | PathLike[str], name: str) -> bool:
    return signature(path, name) in _SIGNATURES


@contextmanager
def opened(path: str | PathLike[str], name: str, group: str | None = None) -> Iterator[xr.Dataset]:
    """The file with its times undecoded and nothing loaded. Whatever goes wrong inside is blamed on the file."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            with xr.open_dataset(
                Path(path), engine="netcdf4", group=group, decode_cf=False, cache=False, create_default_indexes=False
            ) as dataset:
                _check_length(dataset, Path(path), name)
                yield dataset
    except (OSError, RuntimeError, ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"[:200]
        raise ReadError(f"{name}: this NetCDF file is damaged or laid out oddly ({cause}). Fetch it again.") from error


def _check_length(dataset: xr.Dataset, path: Path, name: str) -> None:
    """The library reads the missing end of a classic file as zeros."""
    claimed = sum(variable.nbytes for variable in dataset.variables.values())
    if signature(path, name).startswith(b"CDF") and claimed > path.stat().st_size:
        raise ReadError(f"{name}: the file is shorter than its header says, so it is cut off. Fetch it again.")


def values(variable: xr.Variable, name: str) -> NDArray[np.float64]:
    """Unpacked numbers, NaN where missing, be that declared or NetCDF's default."""
    if variable.size > MAX_VALUES:
        raise ReadError(
            f"{name}: a variable has {variable.size:,} values; the limit is {MAX_VALUES:,}. Split the file."
        )
    numbers, attrs = np.asarray(variable.values, np.float64), variable.attrs
    marks = [mark for key in ("_FillValue", "missing_value") for mark in np.atleast_1d(attrs.get(key, []))]
    missing = np.isin(numbers, np.array(marks, np.float64)) | ~(np.abs(numbers) < 1e30)
    return np.where(missing, np.nan, numbers * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0))


def seconds(variable: xr.Variable, name: str, units: str | None = None) -> NDArray[np.float64]:
    """Times as whole seconds since 1970; NaN where missing."""
    units = str(variable.attrs.get("units", units))
    units = "days since 2000-01-01" if units.upper() == "MJD2K" else units
    ends = xr.decode_cf(xr.Dataset({"ends": ("end", [0, 1], {"units": units})}))["ends"].values
    if ends.dtype.kind != "M":
        raise ReadError(f'{name}: the unit of time is "{units}". It must read like "seconds since 1970-01-01".')
    origin, later = ends.astype("datetime64[us]").astype(np.int64) / 1e6
    stamps = np.round(origin + values(variable, name) * (later - origin))
    if (np.abs(stamps) > 7e9).any():
        raise ReadError(f"{name}: some times lie centuries away, so the file is damaged. Fetch it again.")
    return stamps
