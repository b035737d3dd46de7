"""The groups `clouds` and `quicklook`."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from .. import retrieve
from ..kernels.compiled import Booleans, Integers
from ..quality.rule import judged
from ..retrieve.cloud_optical_depth import with_top_clouds
from ..station.products.layered import LayeredKeys
from ..station.settings import Settings
from ..variables.flags import Status
from .cloud_signals import cloud_signals
from .keys import Key
from .observation import Observation, TimeSteps
from .preprocessing import BLIND
from .screening import beside_clouds, heard, own_group
from .step import Step, Steps

VERSION = 2


def clouds(observation: Observation, signals: tuple[str, ...], layered: tuple[str, ...]) -> xr.Dataset:
    """The clouds of all sky profiles. The first of the `signals` that is live in a slot gives their optical depth."""
    result = observation.clouds(observation.sky).assign(status=("time", _status(observation, observation.slots)))
    if serving := _serving(observation, [name for name in signals if observation.has(name)]):
        keys, depths = observation.settings.transmittance.model_dump(exclude={"signal"}), []
        for name, slots in serving.items():
            signal, air = observation.signal(name, observation.sky), observation.air(name)
            depth = retrieve.cloud_optical_depth(signal, air, result, **keys)
            against = xr.zeros_like(depth.variables["cloud_method"])
            for faults in heard(observation, (own_group(name),)):
                against = beside_clouds(observation.settings, result, faults)
            depths.append((depth.assign(signal_verdict=against), slots))
        result = result.assign(_joined(depths))
        # Clouds on top of aerosol need the lidar constant, so they come from the layered products.
        for product in map(observation.group, layered):
            if "cloud_method" in product:
                result = with_top_clouds(result, product)
        inputs = dict.fromkeys(("optical_depth", "lidar_ratio"), result.variables["signal_verdict"])
        result = judged(result.drop_vars("signal_verdict"), inputs=inputs)
    return result.drop_vars("cloud_cover")


def quicklook(observation: Observation) -> xr.Dataset:
    result = xr.Dataset(
        {
            "cloud_mask": observation.fine_cloud_mask(observation.sky),
            "status": ("time", _status(observation, observation.fine)),
        },
        {"time": observation.fine.middles, "altitude": observation.altitude},
    )
    signals = []
    for name, slots in _serving(observation, observation.profiles.cloud_signals).items():
        signal = observation.signal(name, fine=True)
        signals.append((signal[["signal"]], slots[observation.fine_slot]))
        if name == cloud_signals(observation.settings)[0]:
            result.attrs["wavelength"] = signal.attrs["wavelength"]
    return result.assign(_joined(signals))


def steps(settings: Settings) -> Steps:
    if not cloud_signals(settings):
        return {}
    # The mask's signals depend on no product, so a new product does not make the clouds due.
    signals, beside_the_mask = cloud_signals(settings), tuple[str, ...]()
    # Parallel light alone misses nearly a third of the backscatter of ice, so its total signal goes first.
    totals = [name for name, keys in settings.signals.items() if keys.cross and keys.parallel == signals[0]]
    if settings.transmittance.signal:
        signals = beside_the_mask = (settings.transmittance.signal,)
    elif totals:
        signals, beside_the_mask = (totals[0], *signals), (totals[0],)
    layered = tuple(
        name for name, keys in settings.products.items() if isinstance(keys, LayeredKeys) and keys.layers is None
    )
    step = Step(
        partial(clouds, signals=signals, layered=layered),
        VERSION,
        keys=(None, Key("transmittance")),
        signals=beside_the_mask,
        groups=(*layered, *map(own_group, signals)),
    )
    return {"clouds": step, "quicklook": Step(quicklook, VERSION, fine=True)}


def _serving(observation: Observation, signals: Sequence[str]) -> dict[str, Booleans]:
    """The slots that each signal serves: those in which no earlier one is live."""
    if not signals:
        return {}
    counts = np.array([observation.slots.total(observation.live(name) & observation.sky) for name in signals])
    # A few lost profiles are no reason to change the signal.
    first = (counts > counts.max(axis=0) / 2).argmax(axis=0)
    return {signals[index]: first == index for index in np.unique(first)}


def _joined(parts: Sequence[tuple[xr.Dataset, Booleans]]) -> dict[Hashable, xr.Variable]:
    """The variables of several results, each at the times that it serves."""
    joined: dict[Hashable, xr.Variable] = {}
    for part, times in parts:
        for key, variable in part.data_vars.variables.items():
            joined[key] = variable.where(xr.Variable("time", times), joined[key]) if key in joined else variable
    return joined


def _status(observation: Observation, steps: TimeSteps) -> Integers:
    """Good where the sky was seen, cloudy or not."""
    status, sky = observation.profiles.status, observation.sky
    reasons = {
        Status.GOOD: sky & ~np.isin(status, BLIND) & bool(observation.profiles.cloud_signals),
        Status.SATURATED: status == Status.SATURATED,
        Status.NO_SIGNAL: sky,
    }
    applies = [steps.total(chosen) > 0 for chosen in reasons.values()]
    return np.select(applies, list(reasons), Status.CALIBRATION_MEASUREMENT).astype(np.int8)
