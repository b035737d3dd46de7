"""A stored product against a reference."""

import glob
import os
from collections.abc import Sequence

import xarray as xr

from ..analysis.comparison import compare
from ..analysis.scores import Layers
from ..archive.folder import Location
from ..archive.products import variants
from ..errors import InputError, choices
from ..pipeline.archive import Archive
from ..pipeline.product_reader import ProductReader
from ..pipeline.workers import Workers
from .profiles import Moment, chosen_days, is_archive, open_profiles, product_reader, stored_in_archive
from .reading import Reading
from .results import result_path, write_result


def validate(
    archive: Archive | Location | xr.Dataset,
    product: str | None = None,
    reference: Location | xr.Dataset | None = None,
    *,
    reference_product: str | None = None,
    variant: str | None = None,
    start: Moment = None,
    end: Moment = None,
    layers: Layers | None = None,
    variables: Sequence[str] | None = None,
    tolerance_minutes: float | None = None,
    smooth: bool = True,
    out: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Score a product against a reference, over any number of profiles.

    Only usable values count, also of a reference that is a product. The work is done in bounded memory. Products that
    are out of date give a warning, which the result keeps as its attribute `warning`.

    Parameters
    ----------
    archive
        An archive, or a product as a Dataset.
    product
        The name of the archive's product. A Dataset needs none.
    reference
        A Dataset; Zarr or NetCDF with the stored variable names, such as the simulator's truth; EARLINET, Picasso or
        sun photometer files; another archive; or the name of another product or variant.
    reference_product
        The group to take from a reference that is an archive, a store or a variant. By default, `product`.
    variant
        Score the product of this variant.
    start, end
        The first and the last UTC day, both included.
    layers
        The (bottom, top) of each layer by its name, in m above sea level. By default ELDA's three: 0.5–1.5, 1.5–3 and
        3–7 km above the station.
    variables
        The names of the variables to score. By default, the usual optical quantities that both sides have.
    tolerance_minutes
        Also pair profiles that lie this far apart in time. By default 30 for a reference that states only instants,
        as a photometer does, and otherwise 0.
    smooth
        Smooth the finer profile to the stated resolution of the other.
    out
        A name that ends in .nc or .zarr. The scores are stored there, with plots beside them.
    workers, scheduler, progress
        As for `process`. With neither `workers` nor `scheduler`, the active Dask scheduler serves. The numbers are the
        same in every case.

    Returns
    -------
    A DataTree with a node for each variable. Its children hold the scores of `layers`, `heights` and single `profiles`.

    Examples
    --------
    The demo's Klett backscatter is within 2 % of the simulator's truth in all three layers:

    >>> import lidararray
    >>> scores = lidararray.validate("demo", "klett_355", "demo/truth.zarr", variables=["backscatter"])
    >>> bias = scores["backscatter/layers"].relative_bias.sel(season="all", daylight="all")
    >>> (abs(bias) < 0.02).to_series().to_dict()
    {'PBL': True, 'FT': True, 'LL': True}
    """
    if isinstance(archive, Archive):
        variant = variant or archive.variant
        archive = archive.url
    path = None if out is None else result_path(out, "validation")
    if reference is None or (product is None and not isinstance(archive, xr.Dataset)):
        raise InputError('Name the product and the reference, as in validate("demo", "raman_355", "demo/truth.zarr").')
    with Workers(workers, scheduler, progress=progress) as pool:
        reading = Reading(pool, start, end)
        if isinstance(archive, xr.Dataset):
            reader, ours = None, reading.given(archive)
        else:
            reader = product_reader(archive, variant)
            ours = reading.group(reader, str(product))
        if isinstance(reference, xr.Dataset):
            theirs = reading.given(reference)
        else:
            theirs = _reference(reading, reader, reference, reference_product or product, ours.attrs.get("wavelength"))
        scores = compare(
            chosen_days(ours, start, end),
            theirs,
            layers=layers,
            variables=variables,
            tolerance_minutes=tolerance_minutes,
            smooth=smooth,
            compute=reading.compute,
        )
    scores.attrs |= reading.attrs
    scores.attrs["reference"] = "the reference" if isinstance(reference, xr.Dataset) else os.fspath(reference)
    scores.attrs["problems"] = list(theirs.attrs.get("problems", ()))
    if path is not None:
        from ..view.statistics import score_figures

        write_result(scores, path, score_figures(scores))
    return scores


def _reference(
    reading: Reading, own: ProductReader | None, reference: Location, group: str | None, wavelength: float | None
) -> xr.Dataset:
    name = os.path.expanduser(reference)
    if own and not ("://" in name or os.path.exists(name) or glob.has_magic(name)):
        root = own.contents.root
        named = [one for one in variants(root) if one]
        if name in own.store.groups:
            return reading.group(own, name)
        if name in named:
            return reading.group(product_reader(root.url, name), str(group))
        # Such as "truth.zarr" or "products.zarr", in the archive.
        if name.replace(os.sep, "/").partition("/")[0] not in root.names():
            hint = choices(name, [*own.store.groups, *named], "Products and variants")
            raise InputError(f'The reference "{name}" is no file, folder, product or variant. {hint}')
        name = (root / name).url
    if is_archive(name):
        return reading.group(product_reader(name, None), str(group))
    if stored := stored_in_archive(name, group):
        return reading.group(*stored)
    return reading.of_files(open_profiles(name, group, wavelength))
