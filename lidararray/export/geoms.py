"""The GEOMS-style files of the LAS technical note (Appendix C), with a row for each slot that measured the sky."""

import re
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis.verdicts import judged_once, with_evidence
from ..pipeline.signals import lazy_signals
from ..quality.layers import around
from ..quality.screening import screen
from ..station.surroundings import Credits, Person
from ..variables.calibrated import CloudMethod, Retrieval
from ..variables.flags import MAX_LAYERS, Status
from ..variables.signals import SignalSource
from ..variables.verdicts import EVIDENCE, Verdict
from ..version import __version__
from .geoms_layout import COMBINED, FIELDS, RANDOM, SYSTEMATIC
from .left_out import LeftOut
from .origin import Keys, Origin, missing
from .selection import Selection, now
from .target import MARK, replacing

Array = NDArray[np.float64]

ROLES = {"PI": "pi", "DO": "originator", "DS": "submitter"}
NEEDED = (
    "institution",
    "institution_acronym",
    *(f"{person}.{field}" for person in ROLES.values() for field in ("name", "email", "address")),
)
CAVEATS = "Values that are not usable are missing, and so are the cells of a profile that lie in clouds."
NOT_SKY = (
    *(Status.NO_MEASUREMENT, Status.INCOMPLETE, Status.EXCLUDED, Status.MERGED),
    *(Status.DARK_MEASUREMENT, Status.CALIBRATION_MEASUREMENT),
)
PROFILES = {
    "VOLUME.BACKSCATTER.RATIO": "backscatter_ratio",
    "AEROSOL.EXTINCTION.COEFFICIENT": "extinction",
    "AEROSOL.BACKSCATTER.COEFFICIENT": "backscatter",
}
COPIED = {
    "CLOUD.BOTTOM.HEIGHT": "cloud_base",
    "CLOUD.TOP.HEIGHT": "cloud_apparent_top",
    "CLOUD.LIDAR.RATIO": "cloud_lidar_ratio",
    "CLOUD.OPTICAL.DEPTH": "cloud_optical_depth",
    "AEROSOL.LAYER.BOTTOM.HEIGHT": "layer_base",
    "AEROSOL.LAYER.TOP.HEIGHT": "layer_top",
    "AEROSOL.LIDAR.RATIO": "layer_lidar_ratio",
    "AEROSOL.OPTICAL.DEPTH": "layer_optical_depth",
    "LIDAR_CALIBRATION.FACTOR": "lidar_constant",
    "TOTAL.OPTICAL.DEPTH": "optical_depth",
    "SHOTS.NUMBER": "shots",
}
# Where a product has no clouds or layers of its own, these groups give them.
BORROWED = {
    "clouds": {name: name for name in ("cloud_base", "cloud_apparent_top", "cloud_method")}
    | {
        f"{name}{suffix}": f"cloud_{name}{suffix}"
        for name in ("optical_depth", "lidar_ratio")
        for suffix in ("", "_uncertainty", "_systematic_uncertainty")
    },
    "layers": {"layer_base": "layer_base", "layer_top": "layer_top"},
}


def objection(part: Selection) -> str | None:
    """Why a group cannot be written in this format."""
    fits = "backscatter" in part.dataset and "altitude" in part.dataset["backscatter"].dims
    return None if fits else "has no backscatter profile"


def borrowed_groups(part: Selection) -> list[str]:
    stored = part.reader.store.groups
    return [group for group, names in BORROWED.items() if group in stored and next(iter(names)) not in part.dataset]


class GeomsWriter:
    """Writes one file."""

    def __init__(self, part: Selection, lacking: set[str], left_out: LeftOut) -> None:
        self._part, self._left_out = part, left_out
        self._origin, self._lacking, self._reader = Origin(part), lacking, part.reader
        self._borrowed = {group: part.reader.open(group) for group in borrowed_groups(part)}

    def write(self, folder: Path) -> Path | None:
        """Return the file's path, or None if it would have no row."""
        part = self._part
        wanted, good = ~np.isin(part.status, NOT_SKY), part.status == Status.GOOD
        # A slot without a result keeps its row, which says so. One with nothing usable would pass as analysed.
        names = ["backscatter", "extinction"]
        if good.any():
            wanted[good] = np.concatenate(
                [self._left_out.kept(part.name, one, names) for one in part.blocks(good, names)]
            )
        if not wanted.any():
            return None
        times, dataset = part.dataset["time"].values[wanted], part.dataset
        credits = self._origin.credits(times[0])
        self._lacking.update(missing(credits, NEEDED))
        attrs = _attrs(part, credits, dataset["time_bounds"].values[wanted][[0, -1], [0, 1]])
        sizes = {
            "nprof": len(times),
            "nbin": dataset.sizes["altitude"],
            "maxnlayers": MAX_LAYERS,
            "factor_bottom_top": 2,
        }
        path = folder / attrs["FILE_NAME"]
        with (
            replacing(path, part.mark) as partial,
            netCDF4.Dataset(partial, "w", format="NETCDF3_64BIT_OFFSET") as file,
        ):
            file.setncatts(attrs)
            for dim, size in sizes.items():
                file.createDimension(dim, None if dim == "nprof" else size)
            for name, field in FIELDS.items():
                variable = file.createVariable(name, field.dtype, field.dims, fill_value=field.fill)
                variable.setncatts(field.attrs(name, tuple(sizes[dim] for dim in field.dims)))
            file.set_auto_maskandscale(False)
            _put(file, ..., _constants(dataset))
            row = 0
            for block in part.blocks(wanted, [str(name) for name in dataset if not str(name).endswith("_terms")]):
                _put(file, slice(row, row := row + block.sizes["time"]), self._rows(block))
        return path

    def _rows(self, block: xr.Dataset) -> dict[str, Any]:
        block = screen(block)
        for group, dataset in self._borrowed.items():
            names = {old: new for old, new in BORROWED[group].items() if old in dataset}
            slots = judged_once(with_evidence(dataset, [*names, "backscatter"]).reindex(time=block["time"]).compute())
            borrowed = screen(slots)[list(names)]
            if group == "layers" and "backscatter_verdict" in slots:
                borrowed = borrowed.where(~slots["backscatter_verdict"].isin(EVIDENCE))
            block = block.assign(borrowed.rename(names).data_vars)
        block = _without_refused_layers(block)
        keys = [self._origin.keys(time) for time in block["time"].values]
        return (
            _layer_sums(block) | _quantities(block) | _times(block) | _methods(block, keys) | self._signal(block, keys)
        )

    def _signal(self, block: xr.Dataset, keys: list[Keys | None]) -> dict[str, Array]:
        values = np.full((2, block.sizes["time"], block.sizes["altitude"]), np.nan)
        names = np.array([slot.elastic if slot else "" for slot in keys])
        for name in set(names.tolist()) - {""}:
            times, contents = block["time"].values[names == name], self._reader.contents
            if name not in contents.station.at(times[0]).signals or not contents.raw.setups:
                continue
            plan = self._reader.plan
            days = sorted(plan.days.keys() & times.astype("M8[D]").astype(int).tolist())
            signal = lazy_signals(plan, [name], days)[0] if days else None
            # The station file's grid may have changed since the product was made.
            if signal is not None and np.array_equal(signal["altitude"], block["altitude"]):
                wanted = signal[["signal", "signal_uncertainty", "background_uncertainty"]]
                # Not on the cluster, one of whose tasks this may be.
                slots = wanted.reindex(time=times).compute(scheduler="synchronous")
                common = np.nan_to_num(slots["background_uncertainty"].values)
                values[:, names == name] = slots["signal"].values, np.hypot(slots["signal_uncertainty"].values, common)
        return {"SIGNAL": values[0], f"SIGNAL{COMBINED}": values[1]}


def _put(file: netCDF4.Dataset, where: Any, contents: dict[str, Any]) -> None:
    for name, values in contents.items():
        file.variables[name][where] = np.where(np.isfinite(values), values, FIELDS[name].fill)


def _constants(dataset: xr.Dataset) -> dict[str, Any]:
    return {
        "ALTITUDE": dataset["altitude"].values,
        "LATITUDE.INSTRUMENT": dataset.attrs["latitude"],
        "LONGITUDE.INSTRUMENT": (dataset.attrs["longitude"] + 180) % 360 - 180,
        "ALTITUDE.INSTRUMENT": dataset.attrs["station_altitude"],
        **dict.fromkeys(("WAVELENGTH_EMISSION", "WAVELENGTH_DETECTION"), np.round(dataset.attrs["wavelength"])),
    }


def _read(block: xr.Dataset, name: str) -> Array:
    return block[name].values.astype(float) if name in block else np.full(block.sizes["time"], np.nan)


def _without_refused_layers(block: xr.Dataset) -> xr.Dataset:
    """A layer is left out if evidence speaks against this product's backscatter in it."""
    if not {"layer_base", "layer_top", "backscatter_verdict"} <= set(block):
        return block
    cells = around(block["backscatter_verdict"], block.variables["layer_base"], block.variables["layer_top"], (0, 0))
    names = [name for name in COPIED.values() if name.startswith("layer_") and name in block]
    return block.assign({name: block.variables[name].where(cells == Verdict.USABLE) for name in names})


def _quantities(block: xr.Dataset) -> dict[str, Array]:
    contents = {}
    for theirs, ours in (PROFILES | COPIED).items():
        if ours not in block:
            continue
        errors = {RANDOM: f"{ours}_uncertainty", SYSTEMATIC: f"{ours}_systematic_uncertainty"}
        parts = {suffix: _read(block, name) for suffix, name in errors.items() if name in block}
        if ours == "backscatter_ratio" and "backscatter_systematic_uncertainty" in block:
            # R = 1 + β/β_mol, so the ratio of the random errors of R and β is 1/β_mol.
            random = _read(block, "backscatter_uncertainty")
            scale = parts[RANDOM] / np.where(random > 0, random, np.nan)
            parts.setdefault(SYSTEMATIC, _read(block, "backscatter_systematic_uncertainty") * scale)
        if len(parts) == len(errors):
            parts[COMBINED] = parts["_UNCERTAINTY"] = np.hypot(parts[RANDOM], parts[SYSTEMATIC])
        fit = np.isfinite(_read(block, ours))
        for suffix, values in (parts | {"": _read(block, ours)}).items():
            if theirs + suffix in FIELDS:
                contents[theirs + suffix] = np.where(fit, values, np.nan)
    return contents


def _layer_sums(block: xr.Dataset) -> dict[str, Array]:
    """Each aerosol layer's lidar ratio and optical depth, for a product that is not layered.

    A layer with unusable cells has a lidar ratio, but no optical depth.
    """
    if not {"layer_base", "layer_top", "extinction"} <= set(block):
        return {}
    altitude = block["altitude"].values
    inside = (altitude > _read(block, "layer_base")[..., None]) & (altitude < _read(block, "layer_top")[..., None])
    fit = inside & np.isfinite(_read(block, "extinction") + _read(block, "backscatter"))[:, None]
    extinction, backscatter = (
        np.where(fit, _read(block, name)[:, None], 0).sum(-1) for name in ("extinction", "backscatter")
    )
    whole = inside.any(-1) & (fit == inside).all(-1)
    return {
        "AEROSOL.LIDAR.RATIO": extinction / np.where(backscatter > 0, backscatter, np.nan),
        "AEROSOL.OPTICAL.DEPTH": np.where(whole, extinction * (altitude[1] - altitude[0]), np.nan),
    }


def _times(block: xr.Dataset) -> dict[str, Array]:
    middle, start, stop = (
        (block[name].values - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
        for name in ("time", "measurement_start", "measurement_stop")
    )
    return {"DATETIME": middle, "DATETIME.START": start, "DATETIME.STOP": stop, "INTEGRATION.TIME": (stop - start) * 24}


def _methods(block: xr.Dataset, keys: list[Keys | None]) -> dict[str, Any]:
    altitude, good = block["altitude"].values, block["status"].values == Status.GOOD
    fit = np.isfinite(_read(block, "backscatter"))
    cells = np.where(fit, block["backscatter_resolution"].values if "backscatter_resolution" in block else 0, 0)
    cells = np.round(np.nan_to_num(cells) / (altitude[1] - altitude[0]))

    def lowest(mask: NDArray[np.bool_]) -> Array:
        return np.where(mask.any(1), altitude[mask.argmax(1)], np.nan)

    merged = (_read(block, "signal_source") == SignalSource.GLUED) | np.isfinite(_read(block, "merge_top"))
    convergences = {"integral": 0, "punctual": 1}
    contents = {
        "ALTITUDE.OVERLAP": lowest(np.isfinite(_read(block, "extinction")) if "extinction" in block else fit),
        "AEROSOL.SCALE": np.array([slot and slot.scale_height_m for slot in keys], float),
        "AEROSOL.LIDAR.FACTOR.HEIGHT": np.c_[_read(block, "reference_bottom"), _read(block, "reference_top")],
        "MERGINGLAYER.HEIGHT": np.c_[_read(block, "merge_bottom"), _read(block, "merge_top")],
        "FLAG.ANALYZED": good,
        "FLAG.COMPUTATION": np.where(good, _read(block, "retrieval") == Retrieval.LIDAR_CONSTANT, np.nan),
        "FLAG.MERGEDSIGNAL": merged,
        "FLAG.CONVERGENCE": np.array([convergences.get(getattr(slot, "convergence", "")) for slot in keys], float),
        "SMOOTH.HEIGHT": lowest(cells > 1),
        "SMOOTH.BINS": np.where(good, np.where(cells > 1, cells, 0).max(1), np.nan),
    }
    if "cloud_method" in block:
        method = _read(block, "cloud_method")
        retrieved = np.isin(method, (CloudMethod.SINGLE_CLOUD, CloudMethod.TOP_CLOUD))
        contents["CLOUD.FLAG"] = np.where(method > 0, np.where(retrieved, method, 0), np.nan)
    return contents


def _person(role: str, person: Person) -> dict[str, str]:
    """A person's attributes. GEOMS separates fields by semicolons, and puts the family name first."""
    given, _, family = person.name.rpartition(" ")
    name = re.sub(r"\s*[,;]\s*", ";", person.name, count=1) if re.search("[,;]", person.name) else f"{family};{given}"
    return {
        f"{role}_NAME": name.strip(";"),
        f"{role}_AFFILIATION": f"{person.affiliation.replace(';', ',')};{person.affiliation_acronym}".strip(";"),
        f"{role}_ADDRESS": re.sub(r"\s*;\s*", ";", person.address),
        f"{role}_EMAIL": person.email,
    }


def _attrs(part: Selection, credits: Credits, span: NDArray[np.datetime64]) -> dict[str, Any]:
    stored, altitude = part.dataset.attrs, part.dataset["altitude"].values
    start, stop, made = (re.sub("[-:]", "", str(time)) + "Z" for time in (*span.astype("M8[s]"), now()))
    minutes = int(np.diff(part.dataset["time_bounds"][0].values).item() // 60e9)
    stamp, version = start[:8] + start[9:15], credits.file_version
    name = f"{stored['station_id']}_{minutes:03}min_{part.name}_back_{stamp}_v{version:02}.nc"
    return {
        **{key: value for role, who in ROLES.items() for key, value in _person(role, getattr(credits, who)).items()},
        "DATA_DESCRIPTION": f"Lidar measurements of aerosol backscatter at {stored['station']}",
        "DATA_DISCIPLINE": "ATMOSPHERIC.PHYSICS;REMOTE.SENSING;GROUNDBASED",
        "DATA_GROUP": "EXPERIMENTAL;PROFILE.STATIONARY",
        "DATA_LOCATION": re.sub(r"\W+", ".", stored["station"]).strip(".").upper(),
        "DATA_SOURCE": f"LIDAR.AEROSOL_{credits.institution_acronym.upper()}001",
        "DATA_VARIABLES": ";".join(FIELDS),
        "DATA_START_DATE": start,
        "DATA_STOP_DATE": stop,
        "DATA_FILE_VERSION": f"{credits.file_version:03}",
        "DATA_MODIFICATIONS": "",
        "DATA_CAVEATS": f"{CAVEATS} {part.warning}".strip(),
        "DATA_RULES_OF_USE": credits.rules_of_use,
        "DATA_ACKNOWLEDGEMENT": credits.acknowledgement,
        "DATA_QUALITY": "",
        "DATA_TEMPLATE": "GEOMS-TE-LIDAR-AEROSOL-004",
        "DATA_PROCESSOR": f"lidararray {__version__}, product {part.name}, method {stored.get('method')}",
        "FILE_NAME": name,
        "FILE_GENERATION_DATE": made,
        **dict.fromkeys(("FILE_ACCESS", "FILE_PROJECT_ID", "FILE_DOI", "FILE_ASSOCIATION"), ""),
        "FILE_META_VERSION": "04R045;CUSTOM",
        "LASER_WAVELENGTH": float(stored["wavelength"]),
        "SIGNAL_FILE": "raw.zarr",
        "VERTICAL_RESOLUTION_M": float(altitude[1] - altitude[0]),
        MARK: part.mark,
    }
