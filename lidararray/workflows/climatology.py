"""The climatology of a stored product, or of other people's profile files."""

import re
from collections.abc import Sequence
from contextlib import suppress

import xarray as xr

from ..analysis.level3 import aggregate
from ..analysis.quantities import SUFFIXES, as_profiles, at_wavelength
from ..analysis.verdicts import judged_once
from ..archive.folder import Location
from ..archive.products import ProductStore
from ..errors import InputError, choices
from ..pipeline.archive import Archive
from ..pipeline.workers import Workers
from ..quality.screening import screen
from ..retrieve import optical_depth
from .profiles import Moment, between, chosen_days, is_archive, open_profiles, product_reader, stored_in_archive
from .reading import Reading
from .results import result_path, write_result

PROFILES_A_CHUNK = 500


def climatology(
    archive: Archive | Location | xr.Dataset,
    product: str | None = None,
    *,
    variant: str | None = None,
    start: Moment = None,
    end: Moment = None,
    variables: Sequence[str] | None = None,
    daylight: str = "all",
    station: str | None = None,
    out: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Compute monthly, seasonal, annual and multi-year statistics by the rules of EARLINET's level 3.

    Only usable values count. The work is done in bounded memory. Products that are out of date give a warning,
    which the result keeps as its attribute `warning`.

    Parameters
    ----------
    archive
        An archive, whose clouds and aerosol layers are included; a Dataset, or Zarr or NetCDF, with the stored
        variable names; or EARLINET files.
    product
        The name of the archive's product. For EARLINET files, the wavelength in nm, such as "532".
    variant
        Take the product of this variant.
    start, end
        The first and the last UTC day, both included.
    variables
        The names of the variables to take. By default, the usual optical quantities that the product has.
    daylight
        The slots to take: "all", "day" or "night".
    station
        For EARLINET files of several stations, the id or the name of one.
    out
        A name that ends in .nc or .zarr. The statistics are stored there, with plots beside them.
    workers, scheduler, progress
        As for `process`. With neither `workers` nor `scheduler`, the active Dask scheduler serves. The numbers are the
        same in every case.

    Returns
    -------
    A DataTree in which each variable has the dimension `statistic`. The root holds the multi-year normal and the
    trends. Its children are `monthly`, `seasonal`, `annual`, `normal_monthly` and `normal_seasonal`.

    Examples
    --------
    The demo's simulated day has a mean optical depth of 0.34 at 532 nm:

    >>> import lidararray
    >>> statistics = lidararray.climatology("demo", "raman_532", variables=["optical_depth"])
    >>> september = statistics["normal_monthly"].optical_depth.sel(month=9, statistic="mean")
    >>> abs(september.item() - 0.34) < 0.02
    True
    """
    if isinstance(archive, Archive):
        variant = variant or archive.variant
        archive = archive.url
    path = None if out is None else result_path(out, "climatology")
    with Workers(workers, scheduler, progress=progress) as pool:
        reading, detected, searched = Reading(pool, start, end), {}, {}
        if isinstance(archive, xr.Dataset):
            profiles = reading.given(archive)
        elif is_archive(archive):
            reader = product_reader(archive, variant)
            if product is None:
                raise InputError(f"Name the product. {choices('', reader.store.groups, 'Groups')}")
            profiles = reading.group(reader, product)
            detected = {
                name: between(reading.group(reader, name), start, end)
                for name in ("clouds", "layers")
                if name in reader.store.groups
            }
            # If the one that served is out of date, so are the layers.
            searched = {name: reading.group(reader, name, warn=False) for name in _with_backscatter(reader.store)}
        elif stored := stored_in_archive(archive, product):
            profiles = reading.group(*stored)
        else:
            number = re.search(r"\d{3,4}", product or "")
            wavelength = float(number[0]) if number else None
            profiles = reading.of_files(open_profiles(archive, product, wavelength, station=station))
            profiles = _with_optical_depth(at_wavelength(profiles, wavelength, "source"))
        tree = aggregate(
            chosen_days(profiles, start, end),
            clouds=detected.get("clouds"),
            layers=detected.get("layers"),
            searched=searched,
            variables=variables,
            daylight=daylight,
            compute=reading.compute,
        )
    tree.attrs |= reading.attrs
    tree.attrs["problems"] = list(profiles.attrs.get("problems", ()))
    if path is not None:
        from ..view.statistics import climatology_figures

        write_result(tree, path, climatology_figures(tree))
    return tree


def _with_backscatter(store: ProductStore) -> list[str]:
    """The products in which aerosol layers may have been sought."""
    return [name for name in store.groups if "altitude" in store.variables(name).get("backscatter", ())]


def _with_optical_depth(profiles: xr.Dataset) -> xr.Dataset:
    """Add the optical depth, which EARLINET's files lack, by the rules for our products where the profile allows."""
    timed = "extinction" in profiles and "time" in profiles.dims
    if timed and "optical_depth" not in profiles and "station_altitude" in profiles.attrs:
        with suppress(InputError):
            judged = judged_once(as_profiles(profiles, "source").chunk(time=PROFILES_A_CHUNK))
            column = optical_depth(screen(judged) if "extinction_verdict" in judged else judged)
            return profiles.assign(column[[f"optical_depth{suffix}" for suffix in SUFFIXES[:3]]].compute().data_vars)
    return profiles
