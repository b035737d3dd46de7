"""The retrieval layer by layer, through clouds, from a reference window or from the lidar constant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import detect
from ..adapter.arguments import Number, Parameter, check_number, check_pair, checked_keys, sorted_keys
from ..adapter.profiles import Fields, ProfileInputs
from ..adapter.signal import Signal, as_signal, lidar_altitude
from ..errors import InputError
from ..station.calibration import TransmittanceKeys
from ..station.detection import AerosolLayerKeys
from ..station.products.layered import LayeredKeys, LayerKeys
from ..variables.calibrated import CloudMethod
from ..variables.flags import MAX_LAYERS, NOT_AEROSOL, SOURCES, Cloud
from ..variables.signals import SignalSource
from .arguments import check_reference
from .beam import AIR_SOURCES, BATCH, Beam, BeamAxes, beam_inputs
from .cloud_transmittance import CloudBounds, add_clouds, signal_clouds
from .column_profiles import CONSTANT
from .layered_outputs import OUTPUTS, layered_outputs
from .layered_solution import AssumedAerosol, LayeredSolution
from .lidar_constant import CONSTANT_TOLERANCE, SCATTER, LidarConstant, signal_constant
from .parameters import LIDAR_RATIO
from .reference import find_reference

__all__ = ["layered"]

LIDAR_RATIO_TOLERANCE = Parameter.of(LayeredKeys, "lidar_ratio_tolerance", "(a fraction)")
# The station file's keys that are further keywords: all that name nothing, and that have no argument of their own.
_OWN_ARGUMENTS = {
    "method",
    "elastic",
    "reference_m",
    "lidar_ratio_sr",
    "lidar_ratio_tolerance",
    "layers",
    "layers_from",
}
PRODUCT_KEYS = LayeredKeys.model_fields.keys() - _OWN_ARGUMENTS
TRANSMITTANCE_KEYS = TransmittanceKeys.model_fields.keys() - {"signal"}
DETECTOR_KEYS = AerosolLayerKeys.model_fields.keys() - {"product"}

CLOUD_METHODS = {"single_cloud": CloudMethod.SINGLE_CLOUD, "top_cloud": CloudMethod.TOP_CLOUD}
# The first solution, in which the layers are sought, needs only these terms.
FIRST_SOURCES = ("lidar_constant", "extrapolation", "multiple_scattering")
OWN_SOURCES = (*AIR_SOURCES, "reference_value", "lidar_ratio", *FIRST_SOURCES)


def layered(
    signal: Signal,
    air: xr.Dataset,
    lidar_ratio: Number = LIDAR_RATIO.default,
    reference: tuple[float, float] | xr.Dataset | None = None,
    *,
    lidar_constant: Number | xr.Dataset | None = None,
    clouds: xr.Dataset | None = None,
    layers: xr.Dataset | Sequence[Mapping[str, Any] | LayerKeys] | None = None,
    lidar_ratio_tolerance: Number = LIDAR_RATIO_TOLERANCE.default,
    constant_tolerance: float = CONSTANT_TOLERANCE.default,
    **keys: Any,
) -> xr.Dataset:
    """Backscatter and extinction from an elastic signal, solved layer by layer and through clouds (LAS Sect. 3.3–3.7).

        β = β_mol (X / (f X_mol T²) − 1)

    T is the particles' transmission from where the factor f holds, and is iterated in each layer. A profile with a
    reference window takes the factor from it. Any other is solved upwards from the lidar constant, and is flagged so.

    Parameters
    ----------
    signal
        Range-corrected and elastic, on `altitude` and any other dimensions. It may be lazy.
    air
        From `molecular`, at the signal's wavelength and altitudes.
    lidar_ratio
        In sr, of the aerosol that has no other: a number, or a DataArray on any of the signal's dimensions.
    reference
        The bottom and top of clean air, in metres above sea level, or what `find_reference` returns. By default it is
        found for each profile. A found window is not used if it is brighter than the lidar constant allows.
    lidar_constant
        In the signal's unit times m sr: a number, a series at the signal's times, or what `calibrate.lidar_constant`
        returns. Without it, a profile needs a reference window, unless the data arrive calibrated.
    clouds
        What `detect.clouds` gives for the profiles that were averaged. By default those of the signal's `cloud_flag`.
    layers
        By default the aerosol layers are found in a first solution. Or a Dataset with `layer_base` and `layer_top`, or
        with the backscatter of another wavelength to find them in. Or an analyst's list, as in the station file:
        dictionaries of `bottom_m`, `top_m` (above the lidar), `kind` and `lidar_ratio_sr`. Its clouds replace `clouds`.
    lidar_ratio_tolerance
        The relative uncertainty of the aerosol's lidar ratios.
    constant_tolerance
        The relative uncertainty of a constant that brings none of its own.
    **keys
        The station file's further keys of a layered product, such as `window_m` or `retrieval`, and those of
        `[transmittance]` and `[layers]`.

    Returns
    -------
    `backscatter` in 1/(m sr) and `extinction` in 1/m, with their uncertainties and flags. On `layer`, the aerosol
    layers and the clouds with their optical depths. `retrieval` says what calibrated each profile.

    Examples
    --------
    >>> import lidararray
    >>> signal = lidararray.open_archive("demo").signal("532").sel(time="2024-09-14T02:15")
    >>> air = lidararray.molecular(signal.altitude, signal.wavelength, atmosphere=signal)
    >>> product = lidararray.retrieve.layered(signal, air, lidar_ratio=50).compute()
    >>> lidararray.Status(product.status.item()).name, product.layer_base.count().item()
    ('GOOD', 3)
    """
    own, of_clouds, of_detector = sorted_keys(keys, PRODUCT_KEYS, TRANSMITTANCE_KEYS, DETECTOR_KEYS)
    stated = None if layers is None or isinstance(layers, xr.Dataset) else layers
    options = checked_keys(LayeredKeys, method="layered", elastic="", layers=stated, **own)
    transmittance = checked_keys(TransmittanceKeys, **of_clouds)
    checked_keys(AerosolLayerKeys, **of_detector)
    signal = as_signal(signal, "The signal")
    ground, ordered = lidar_altitude(signal), sorted(options.layers or (), key=lambda layer: layer.bottom_m)
    stated_aerosol = [layer for layer in ordered if layer.kind == "aerosol"]
    stated_clouds = [layer for layer in ordered if layer.kind != "aerosol"]

    clouds = _analysts_clouds(signal, stated_clouds) if stated_clouds else signal_clouds(signal, clouds)
    signal = _with_cloud_flag(signal, clouds)
    inputs, axes = beam_inputs(signal, air)
    inputs.add("cloud_flag", signal.variables["cloud_flag"])
    cloud_layers = add_clouds(inputs, clouds)
    if stated_clouds:
        inputs.add("cloud_method", clouds.variables["cloud_method"])
        cloud_layers = MAX_LAYERS
    _add_assumed(inputs, "lidar_ratio", lidar_ratio, LIDAR_RATIO)
    _add_assumed(inputs, "lidar_ratio_tolerance", lidar_ratio_tolerance, LIDAR_RATIO_TOLERANCE)
    if options.retrieval != "factor":
        for name, variable in signal_constant(signal, lidar_constant, constant_tolerance).items():
            inputs.add(name, variable)
    aerosol = _bounds(ground, stated_aerosol)
    if options.retrieval != "constant":
        inputs.add_from("reference", _reference(signal, air, reference, aerosol), ("reference_bottom", "reference_top"))

    stated_reference = reference is not None and not isinstance(reference, xr.Dataset)
    attrs = {"wavelength": axes.wavelength, "station_altitude": ground}

    def solve(options: LayeredKeys, sources: Sequence[str], layers: int) -> xr.Dataset:
        known = tuple(source for source in SOURCES if source in sources)
        solver = _Solver(axes, options, transmittance, known, layers, bool(stated_clouds), stated_reference)
        return inputs.apply(solver, OUTPUTS, sources=known, layers=layers, batch=BATCH, attrs=attrs)

    if layers is None:
        unlayered = options.model_copy(update={"between_layers": "aerosol", "window_m": 0})
        layers = solve(unlayered, FIRST_SOURCES, cloud_layers).drop_dims("layer")
    if isinstance(layers, xr.Dataset):
        aerosol = (
            layers if "layer_base" in layers else detect.aerosol_layers(layers, station_altitude=ground, **of_detector)
        )
    inputs.add_from("layers", aerosol, ("layer_base", "layer_top"))
    count = max(cloud_layers, aerosol.sizes["layer"])
    inputs.add("layer_lidar_ratio", _layer_ratios(options, stated_aerosol, lidar_ratio, count))
    return solve(options, (*axes.sources, *OWN_SOURCES), count)


@dataclass(frozen=True)
class _Solver:
    """Solves a batch of profiles."""

    axes: BeamAxes
    keys: LayeredKeys
    transmittance: TransmittanceKeys
    sources: tuple[str, ...]
    layers: int
    stated_clouds: bool
    stated_reference: bool

    def __call__(self, fields: Fields) -> Fields:
        beam = Beam(self.axes, fields)
        tables = (beam.table(name, self.layers) for name in ("layer_base", "layer_top", "layer_lidar_ratio"))
        aerosol = AssumedAerosol(beam.rows("lidar_ratio"), np.nan_to_num(fields["lidar_ratio_tolerance"]), *tables)
        names = [*CONSTANT, SCATTER] if SCATTER in fields else CONSTANT
        solution = LayeredSolution(
            beam,
            aerosol,
            CloudBounds.of(beam, self.layers, trusted=self.stated_clouds),
            (beam.slots("reference_bottom"), beam.slots("reference_top")),
            LidarConstant.of(*map(beam.slots, names)),
            self.keys,
            self.transmittance,
            stated_reference=self.stated_reference,
        )
        return layered_outputs(solution, self.sources)


def _add_assumed(inputs: ProfileInputs, name: str, value: Number, parameter: Parameter) -> None:
    inputs.add(name, value if isinstance(value, xr.DataArray) else parameter.check(name, value))


def _bounds(ground: float, layers: Sequence[LayerKeys]) -> xr.Dataset:
    """An analyst's layers in metres above sea level."""
    edges = np.array([[layer.bottom_m, layer.top_m] for layer in layers] or [[np.nan, np.nan]]) + ground
    return xr.Dataset({"layer_base": ("layer", edges[:, 0]), "layer_top": ("layer", edges[:, 1])})


def _analysts_clouds(signal: xr.Dataset, layers: Sequence[LayerKeys]) -> xr.Dataset:
    """In the form of the detector's."""
    bounds, altitude = _bounds(lidar_altitude(signal), layers), signal["altitude"]
    over_base, under_top = altitude > bounds["layer_base"], altitude < bounds["layer_top"]
    inside = (over_base & under_top).any("layer")
    beside = under_top.any("layer") * Cloud.CLOUD_ABOVE.value + over_base.any("layer") * Cloud.CLOUD_BELOW.value
    clouds = bounds.rename(layer_base="cloud_base", layer_top="cloud_top")
    return clouds.assign(
        cloud_flag=beside.where(~inside, Cloud.CLOUD.value).astype(np.int8),
        cloud_method=("layer", [CLOUD_METHODS[layer.kind].value for layer in layers]),
    )


def _with_cloud_flag(signal: xr.Dataset, clouds: xr.Dataset) -> xr.Dataset:
    """The signal with the clouds' flag, and without the cells in fog or rain or beyond the beam's end."""
    flag = signal.variables.get("cloud_flag", xr.Variable("altitude", np.zeros(signal.sizes["altitude"], np.int8)))
    if "cloud_flag" in clouds:
        flag = ProfileInputs(signal).aligned("clouds", clouds["cloud_flag"]).variable
    unseen = flag & np.int8(Cloud.FOG_OR_RAIN | Cloud.BEAM_EXTINGUISHED) != 0
    return signal.assign(signal=signal.variables["signal"].where(~unseen), cloud_flag=flag)


def _reference(
    signal: xr.Dataset, air: xr.Dataset, reference: tuple[float, float] | xr.Dataset | None, avoided: xr.Dataset
) -> xr.Dataset:
    """The window of each profile, NaN where there is none. A search keeps out of the `avoided` layers."""
    altitude = signal.variables["altitude"].to_base_variable()
    if isinstance(reference, xr.Dataset):
        if not {"reference_bottom", "reference_top"} <= set(reference):
            raise InputError("reference must be a pair of altitudes, or the Dataset that find_reference returns.")
        return reference
    if reference is None:
        inside = ((altitude > avoided.variables["layer_base"]) & (altitude < avoided.variables["layer_top"])).any(
            "layer"
        )
        signal = signal.assign(signal=signal.variables["signal"].where(~inside))
        if {"signal_source", "background_uncertainty"} <= set(signal):
            # No window averages out the error of a background that the instrument subtracted. It is not held against
            # the search, which would leave a short measurement without a result, but it enters the uncertainty.
            own = signal.variables["signal_source"] != SignalSource.AS_DELIVERED
            signal = signal.assign(background_uncertainty=signal.variables["background_uncertainty"].where(own, 0.0))
        return find_reference(signal, air)
    ends = check_pair("reference", reference, "bottom and top in metres above sea level")
    bottom, top = (check_number("An end of reference", end, -np.inf, np.inf, "m") for end in ends)
    check_reference(bottom, top, altitude.values)
    cloudy = (
        (signal.variables["cloud_flag"] & np.int8(NOT_AEROSOL) != 0) & (altitude > bottom) & (altitude < top)
    ).any("altitude")
    return xr.Dataset(
        {"reference_bottom": (0 * cloudy + bottom).where(~cloudy), "reference_top": (0 * cloudy + top).where(~cloudy)}
    )


def _layer_ratios(keys: LayeredKeys, stated: Sequence[LayerKeys], usual: Number, count: int) -> xr.Variable:
    """Each layer's lidar ratio: an analyst's, else the listed one, else the usual one if that is a single number."""
    ratios = np.full(max(count, MAX_LAYERS), np.nan if isinstance(usual, xr.DataArray) else float(usual))
    listed = keys.layer_lidar_ratios_sr[: len(ratios)]
    ratios[: len(listed)] = listed
    for number, layer in enumerate(stated):
        ratios[number] = layer.lidar_ratio_sr or ratios[number]
    return xr.Variable("layer", ratios[:count])
