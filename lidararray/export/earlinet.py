"""EARLINET's b- and e-files, one for each slot with a result."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..quality.rule import usable
from ..readers.profiles.profile_files import EARLINET_NAMES
from ..station.products.klett import KlettKeys
from ..station.products.raman import RamanKeys
from ..station.surroundings import Credits
from ..variables.air import AtmosphereSource
from ..variables.flags import Cloud, Status
from ..variables.optical import Estimator
from ..version import __version__
from .earlinet_layout import FIELDS, PRODUCT_TYPES
from .left_out import LeftOut
from .origin import Keys, Origin, missing
from .selection import Selection, now
from .target import MARK, replacing

NEEDED = (
    *("institution", "institution_acronym", "system", "hoi_system_id", "hoi_configuration_id"),
    *("pi.name", "pi.email", "originator.name", "originator.email"),
)
# Each kind of file with its quantities, the leading one first.
KINDS = {
    "b": ("backscatter", "volume_depolarization", "particle_depolarization"),
    "e": ("extinction", "backscatter", "lidar_ratio"),
}
# EARLINET's codes for the search of the reference window.
MINIMUM_OF_SIGNAL_RATIO, MINIMUM_OF_ELASTIC_SIGNAL, RAYLEIGH_FIT = 0, 1, 2
SUFFIXES = ("", "_uncertainty", "_resolution")
READ = [name + suffix for name in EARLINET_NAMES for suffix in SUFFIXES] + [
    *("status", "quality_flag", "cloud_flag", "measurement_start", "measurement_stop", "shots", "zenith_angle"),
    *("atmosphere_source", "reference_bottom", "reference_top", "extinction_estimator", "time_bounds"),
]


def product_type(kind: str, wavelength: float) -> str | None:
    """Such as "b0355"; None where EARLINET has none."""
    return next(
        (name for name in PRODUCT_TYPES.split() if name[0] == kind and abs(int(name[1:]) - wavelength) < 2), None
    )


def objection(part: Selection) -> str | None:
    """Why a group cannot be written in this format."""
    if "backscatter" not in part.dataset or "altitude" not in part.dataset["backscatter"].dims:
        return "has no backscatter profile"
    if product_type("b", wavelength := part.dataset.attrs.get("wavelength", 0)) is None:
        return f"is at {wavelength:g} nm, for which EARLINET has no product type"
    return None


def write_earlinet(folder: Path, part: Selection, lacking: set[str], left_out: LeftOut) -> Iterator[Path]:
    """Write the files of each usable slot. Needed keys of `[credits]` that are empty are added to `lacking`."""
    origin = Origin(part)
    # An elastic product's extinction is only its backscatter times an assumption.
    kinds = "be" if "extinction_estimator" in part.dataset else "b"
    for block in part.blocks(part.status == Status.GOOD, READ):
        types = {kind: name for kind in kinds if (name := product_type(kind, block.attrs["wavelength"]))}
        kept = {kind: left_out.kept(part.name, block, KINDS[kind][:1]) for kind in types}
        # These files have a cloud mask, so a sound value inside a cloud cannot be taken for aerosol.
        fit = {name: usable(block, name, clouds=True).values for name in EARLINET_NAMES if name in block}
        for row, time in enumerate(block["time"].values):
            slot = {str(name): variable.values[row] for name, variable in block.data_vars.variables.items()}
            cells = {name: mask[row] for name, mask in fit.items()}
            credits, keys = origin.credits(time), origin.keys(time)
            for kind, name in types.items():
                if kept[kind][row]:
                    lacking.update(missing(credits, NEEDED))
                    contents = (
                        _slot(name, slot, block) | _profiles(kind, slot, cells) | _method(kind, slot, keys, block)
                    )
                    yield _write(folder, name, contents, _attrs(part, credits, keys, _span(slot)), credits.file_version)


def _span(slot: dict[str, Any]) -> np.ndarray:
    span = np.array([slot["measurement_start"], slot["measurement_stop"]])
    return np.asarray(np.where(np.isnat(span), slot["time_bounds"], span).astype("M8[s]"))


def _slot(name: str, slot: dict[str, Any], block: xr.Dataset) -> dict[str, Any]:
    """The variables that describe a slot's time, place and clouds. None stands for a missing value."""
    span, clouds = _span(slot).astype(float), slot.get("cloud_flag", np.zeros(block.sizes["altitude"], np.int8))
    cirrus = clouds & Cloud.CIRRUS > 0
    sources = {AtmosphereSource.STANDARD_ATMOSPHERE: 0, AtmosphereSource.SOUNDING: 1}
    return {
        "time": span[0],
        "time_bounds": span,
        "altitude": block["altitude"].values,
        "wavelength": int(name[1:]),
        **{key: block.attrs[key] for key in ("latitude", "longitude", "station_altitude")},
        "zenith_angle": slot.get("zenith_angle"),
        "shots": slot.get("shots") or None,
        "cloud_mask": np.select([cirrus, clouds & (Cloud.CLOUD | Cloud.FOG_OR_RAIN) > 0], [2, 1], 0),
        "cloud_mask_type": 2,
        "cirrus_contamination": 2 if cirrus.any() else 1,
        "cirrus_contamination_source": 2,
        # Which model it was is not stored.
        "atmospheric_molecular_calculation_source": sources.get(slot.get("atmosphere_source", 0)),
        "earlinet_product_type": PRODUCT_TYPES.split().index(name) + 1,
        "scc_product_type": None,
        "user_defined_category": int(cirrus.any()),
        **dict.fromkeys(("quality_control_level", "basic_quality_control", "advanced_quality_control")),
    }


def _profiles(kind: str, slot: dict[str, Any], cells: dict[str, np.ndarray]) -> dict[str, Any]:
    contents, leading = {}, KINDS[kind][0]
    for name in KINDS[kind]:
        if name in cells and cells[name].any():
            contents[EARLINET_NAMES[name]] = np.where(cells[name], slot[name], np.nan)
            errors = slot.get(f"{name}_uncertainty", np.nan)
            contents[f"error_{EARLINET_NAMES[name]}"] = np.where(cells[name], errors, np.nan)
    contents["vertical_resolution"] = np.where(cells[leading], slot.get(f"{leading}_resolution", np.nan), np.nan)
    if "extinction_estimator" not in slot:
        contents["assumed_particle_lidar_ratio"] = np.where(cells[leading], slot.get("lidar_ratio", np.nan), np.nan)
    return contents


def _method(kind: str, slot: dict[str, Any], keys: Keys | None, block: xr.Dataset) -> dict[str, Any]:
    """The variables that describe the retrieval.

    EARLINET has no code for a fixed window or for guided extinction; those stay missing, and `comment` has them.
    """
    is_raman, stated = "extinction_estimator" in slot, keys if isinstance(keys, KlettKeys | RamanKeys) else None
    searched = keys and (keys.reference_m or (stated and stated.reference_search_m))
    by_minimum = stated and stated.reference_search == "minimum"
    if not keys or keys.reference_m:
        search = None
    elif by_minimum:
        search = MINIMUM_OF_SIGNAL_RATIO if is_raman else MINIMUM_OF_ELASTIC_SIGNAL
    else:
        search = RAYLEIGH_FIT
    ratio = keys and (getattr(keys, "reference_ratio", None) or 1.0)
    contents = {
        "error_retrieval_method": keys and int(not stated or stated.uncertainty == "propagation"),
        "backscatter_evaluation_method": int(not is_raman),
        "backscatter_calibration_value": None if stated and stated.reference_backscatter_per_m_sr else ratio,
        "backscatter_calibration_range": [slot.get(f"reference_{end}", np.nan) for end in ("bottom", "top")],
        "backscatter_calibration_search_range": np.add(searched or np.nan, block.attrs["station_altitude"]),
        "backscatter_calibration_range_search_algorithm": search,
    }
    if not is_raman:
        return contents | {"elastic_backscatter_algorithm": keys and int(keys.method != "klett")}
    contents["raman_backscatter_algorithm"] = 1
    if kind == "e":
        estimators = {Estimator.WEIGHTED: 0, Estimator.UNWEIGHTED: 1}
        contents["extinction_evaluation_algorithm"] = estimators.get(slot["extinction_estimator"])
        contents["extinction_assumed_wavelength_dependence"] = getattr(keys, "angstrom", None)
    return contents


def _attrs(part: Selection, credits: Credits, keys: Keys | None, span: np.ndarray) -> dict[str, Any]:
    station, (start, stop) = part.dataset.attrs["station_id"], map(str, span)
    people = {
        prefix + ("" if field == "name" else f"_{field}"): value
        for prefix, person in (("PI", credits.pi), ("Data_Originator", credits.originator))
        for field, value in person
    }
    software = str(part.dataset.attrs.get("software", __version__)).removeprefix("lidararray ")
    settings = f"Settings other than the defaults: {keys.model_dump_json(exclude_defaults=True)}. " if keys else ""
    return {
        "Conventions": "CF-1.7",
        "title": "Profiles of aerosol optical properties",
        "source": "Ground based LIDAR measurements",
        "references": "Project website at http://www.earlinet.org",
        "history": f"{now()}Z: exported by lidararray {__version__}",
        "station_ID": station,
        "location": credits.location,
        "system": credits.system,
        "institution": credits.institution,
        "comment": f"Product {part.name}. {settings}{part.warning}".strip(),
        "measurement_ID": f"{_digits(start)[:8]}{station}{_digits(start)[8:12]}",
        "measurement_start_datetime": f"{start}Z",
        "measurement_stop_datetime": f"{stop}Z",
        **people,
        "data_processing_institution": credits.institution,
        "hoi_system_ID": np.int32(credits.hoi_system_id or 0),
        "hoi_configuration_ID": np.int32(credits.hoi_configuration_id or 0),
        "scc_version": "",
        "scc_version_description": "Not processed by the Single Calculus Chain",
        "processor_name": "lidararray",
        "processor_version": software,
        "__file_format_version": "2.1",
        "input_file": "raw.zarr",
        "overlap_correction_file": "",
        MARK: part.mark,
    }


def _digits(text: str) -> str:
    return "".join(filter(str.isdigit, text))


def _write(folder: Path, name: str, contents: dict[str, Any], attrs: dict[str, Any], version: int) -> Path:
    start, stop = (_digits(attrs[f"measurement_{end}_datetime"])[:12] for end in ("start", "stop"))
    # The lowest level and no quality control: only the EARLINET database may raise them.
    path = folder / f"EARLINET_AerRemSen_{attrs['station_ID']}_Lev01_{name}_{start}_{stop}_v{version:02}_qc00.nc"
    with replacing(path, attrs[MARK]) as partial, netCDF4.Dataset(partial, "w") as file:
        file.setncatts(attrs)
        for dim, size in {"time": 1, "wavelength": 1, "altitude": len(contents["altitude"]), "nv": 2}.items():
            file.createDimension(dim, size)
        # Defining all before writing any saves the library a pass over the header for each variable.
        variables = {}
        for key in contents:
            field = FIELDS[key]
            fill = netCDF4.default_fillvals[field.dtype] if field.filled else None
            variables[key] = file.createVariable(key, field.dtype, field.dims, fill_value=fill)
            variables[key].setncatts(field.attrs)
            variables[key].set_auto_maskandscale(False)
        for key, variable in variables.items():
            values = np.broadcast_to(np.asarray(contents[key], float), variable.shape)
            variable[...] = np.where(np.isnan(values), netCDF4.default_fillvals[FIELDS[key].dtype], values)
    return path
