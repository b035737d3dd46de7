"""The one rule for what is usable: it gives each quantity of a Dataset its verdict."""

from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np
import xarray as xr

from ..adapter.masked import unmasked_codes
from ..adapter.profiles import CELLS, PROFILE, Fields, ProfileInputs
from ..adapter.signal import as_signal, lidar_altitude
from ..atmosphere import molecular
from ..kernels.compiled import Floats, Integers
from ..variables import VARIABLES
from ..variables.flags import Cloud, Quality, Status
from ..variables.verdicts import EVIDENCE, JUDGED, Verdict, verdict_of
from .columns import column_verdicts
from .limits import CLOUD_LIDAR_RATIO, LIMITS, among, first, of_value, where
from .profiles import JudgedProfiles, ProductFacts, flag_verdicts

SUFFIXES = ("", "_uncertainty", "_systematic_uncertainty")
COLUMN = ("optical_depth", "lidar_constant", "column_lidar_ratio")
CONTEXT = (
    *("status", "quality_flag", "backscatter_quality_flag", "cloud_flag", "reference_bottom", "reference_top"),
    *("backscatter_ratio", "optical_depth_top", "optical_depth_verdict", "retrieval", "lidar_ratio_source"),
    *("optical_depth_systematic_terms", "photometer_optical_depth", "photometer_optical_depth_uncertainty"),
)
# The lidar ratio of a cloud or a layer is made from its optical depth.
MADE_FROM = {"lidar_ratio": "optical_depth", "cloud_lidar_ratio": "cloud_optical_depth"}
# The cells that are judged at a time, which bounds the memory. Tuned: by judgement.
BATCH = 200_000
# The wavelength (nm) that scales the limits for a product that states none. Tuned: by judgement, the commonest.
USUAL_WAVELENGTH = 532.0


def judged(
    product: xr.Dataset,
    faults: xr.Dataset | None = None,
    *,
    inputs: Mapping[str, xr.Variable] | None = None,
    rebuilt: bool = False,
    same_overlap: float = np.inf,
) -> xr.Dataset:
    """A product with a verdict on each of its quantities. It may be lazy.

    `faults` is what its signals show (`quality.signals`), and `inputs` has, by quantity, the verdict on what that was
    made from. `rebuilt` and `same_overlap` are as in `ProductFacts`.
    """
    inputs, names = inputs or {}, [name for name in JUDGED if name in product]
    profiles = [name for name in names if "altitude" in product.variables[name].dims]
    verdicts: dict[str, xr.Variable] = {}
    if profiles:
        facts = _facts(product, profiles[0])._replace(rebuilt=rebuilt, same_overlap=same_overlap)
        verdicts = _of_profiles(unmasked_codes(product), profiles, facts, faults, inputs)
    singles = [name for name in names if verdict_of(name) not in verdicts]
    for name in sorted(singles, key=MADE_FROM.__contains__):
        against = inputs.get(name)
        if MADE_FROM.get(name) in singles:
            depth = verdicts[verdict_of(MADE_FROM[name])]
            against = depth * (depth != Verdict.NO_VALUE)
        verdicts[verdict_of(name)] = _of_values(product, name, against)
    return product.assign(verdicts)


def of_both(one: xr.Dataset, other: xr.Dataset, name: str) -> xr.Variable:
    """The first evidence against a quantity in two products on the same cells, in memory."""
    verdicts = [product[verdict_of(name)].transpose("time", "altitude").values for product in (one, other)]
    return xr.Variable(("time", "altitude"), first(*(among(verdict, EVIDENCE) for verdict in verdicts)))


def lacks_verdicts(dataset: xr.Dataset) -> bool:
    """Whether `with_verdicts` has any to add. It then reads most variables, and otherwise none."""
    names = [name for name in JUDGED if name in dataset]
    # Other people's profiles are read with a status too, but never with our quality flags.
    has_profiles = any("altitude" in dataset.variables[name].dims for name in names)
    if not names or ("quality_flag" if has_profiles else "status") not in dataset:
        return False
    # Only a group that warns of days that are out of date can have some with verdicts and some without.
    return "warning" in dataset.attrs or any(verdict_of(name) not in dataset for name in names)


def with_verdicts(dataset: xr.Dataset) -> xr.Dataset:
    """With the verdicts that it lacks: a retrieval of one's own, or days that an earlier release has stored.

    Profiles of other origin, which have no flags of ours, are returned as they are.
    """
    if not lacks_verdicts(dataset):
        return dataset
    names = [name for name in JUDGED if name in dataset]
    stored = [name for name in names if verdict_of(name) in dataset]
    own = judged(dataset)
    for name in stored:
        kept, fresh = dataset.variables[verdict_of(name)], own.variables[verdict_of(name)]
        # A retrieval says why an optical depth is missing, but leaves the verdict on one that is there to this rule.
        decided = (kept != Verdict.NO_VALUE) & ((kept != Verdict.USABLE) | (stored == names))
        own[verdict_of(name)] = kept.copy(data=kept.where(decided, fresh).transpose(*kept.dims).data.astype(np.int8))
    return own


def usable(dataset: xr.Dataset, name: str, *, clouds: bool = False) -> xr.Variable:
    """Whether each value of a variable may be used; with `clouds`, also a sound one inside a cloud.

    The Dataset has been through `with_verdicts`. A variable that has no verdict goes by the flags alone.
    """
    value, codes = dataset.variables[name], unmasked_codes(dataset[[key for key in _evidence(name) if key in dataset]])
    if verdict_of(name) in codes:
        verdict = codes.variables[verdict_of(name)]
    elif "altitude" in value.dims:
        none = xr.Variable((), 0)
        quality, cloud = (codes.variables.get(key, none) for key in ("quality_flag", "cloud_flag"))
        verdict = xr.apply_ufunc(partial(_by_flags, name), quality, cloud, dask="parallelized", output_dtypes=[np.int8])
    else:
        return value.notnull()
    fit = verdict == Verdict.USABLE
    if clouds and "cloud_flag" in codes:
        fit = fit | ((verdict == Verdict.CLOUD) & (codes.variables["cloud_flag"] & Cloud.BEAM_EXTINGUISHED.value == 0))
    return value.notnull() & fit


def _evidence(name: str) -> tuple[str, ...]:
    return verdict_of(name), "quality_flag", "cloud_flag"


def _by_flags(name: str, quality: Integers, cloud: Integers) -> Integers:
    return first(flag_verdicts(name, quality, cloud), where(quality & Quality.INSTRUMENTAL != 0, Verdict.IMPOSSIBLE))


def _facts(product: xr.Dataset, name: str) -> ProductFacts:
    altitude = as_signal(product[name], f"The product's {name}")["altitude"].values.astype(float)
    wavelength = float(product.attrs.get("wavelength", USUAL_WAVELENGTH))
    return ProductFacts(
        altitude,
        lidar_altitude(product),
        _standard_backscatter(altitude.tobytes(), wavelength),
        tuple(map(str, product["source"].values)) if "source" in product.dims else (),
        "raman_wavelength" in product.attrs or "extinction_estimator" in {*product.variables, *product.attrs},
    )


@lru_cache(maxsize=16)
def _standard_backscatter(altitude: bytes, wavelength: float) -> Floats:
    return molecular(np.frombuffer(altitude), wavelength)["molecular_backscatter"].values


def _of_profiles(
    product: xr.Dataset,
    names: list[str],
    facts: ProductFacts,
    faults: xr.Dataset | None,
    given: Mapping[str, xr.Variable],
) -> dict[str, xr.Variable]:
    inputs = ProfileInputs(as_signal(product[names[0]], f"The product's {names[0]}"))
    columns = [name for name in COLUMN if name in product] if {"extinction", "optical_depth"} <= set(product) else []
    read = [name + suffix for name in names for suffix in (*SUFFIXES, "_resolution", "_systematic_terms")]
    inputs.add_from("The product", product, [*read, *(name + end for name in columns for end in SUFFIXES), *CONTEXT])
    if faults is not None:
        inputs.add_from("The faults", faults, ["signal_verdict", "polarization_error", "baseline_doubt"])
        closure = (
            ["aerosol_seen"] if facts.measures_extinction else ["backscatter_ratio", "backscatter_ratio_uncertainty"]
        )
        inputs.add_from("The faults", faults, closure, "pair_")
    for name in set(names) & set(given):
        inputs.add(f"{name}_inputs", given[name])

    outputs = {verdict_of(name): CELLS for name in names} | {verdict_of(name): PROFILE for name in columns}
    found = inputs.apply(partial(_verdicts, facts, names, bool(columns)), outputs, batch=BATCH)
    if found["altitude"].values[0] != product["altitude"].values[0]:
        found = found.isel(altitude=slice(None, None, -1))
    return {name: found.variables[name] for name in outputs}


def _verdicts(facts: ProductFacts, names: list[str], with_column: bool, fields: Fields) -> Fields:
    profiles = JudgedProfiles(facts, fields)
    return {verdict_of(name): profiles.verdict(name) for name in names} | (
        column_verdicts(profiles) if with_column else {}
    )


def _of_values(product: xr.Dataset, name: str, given: xr.Variable | None) -> xr.Variable:
    """For a quantity of a slot or of a layer."""
    of_cloud = name == "lidar_ratio" and "cloud_method" in product
    limits = CLOUD_LIDAR_RATIO if of_cloud else LIMITS[name]
    value, missing = product.variables[name], xr.Variable((), np.nan)
    errors = (product.variables.get(name + suffix, missing) for suffix in SUFFIXES[1:])

    def verdict(value: Floats, random: Floats, systematic: Floats, status: Integers, against: Integers) -> Integers:
        own = of_value(value, random, systematic, limits)
        return np.where((status != Status.GOOD) | (own == Verdict.NO_VALUE), Verdict.NO_VALUE, first(against, own))

    status = product.variables.get("status", xr.Variable((), Status.GOOD.value))
    against = xr.Variable((), Verdict.USABLE.value) if given is None else given
    found = xr.apply_ufunc(verdict, value, *errors, status, against, dask="parallelized", output_dtypes=[np.int8])
    return xr.Variable(found.dims, found.data.astype(np.int8), VARIABLES[verdict_of(name)].attrs)
