"""Depolarisation, for any product of a signal that is made of two polarisations."""

import xarray as xr

from .. import retrieve
from ..calibrate.gain_ratio import gain_for, relative_error
from ..retrieve.depolarization import delivered_depolarization
from ..retrieve.product_depolarization import smoothed_like, with_results
from ..station.polarization import STATED_GAIN_TOLERANCE
from ..variables.detection import GainSource
from ..variables.flags import Status
from .observation import Observation


def with_depolarization(observation: Observation, product: xr.Dataset, name: str, *, fine: bool = False) -> xr.Dataset:
    """`name` is the product's elastic signal. A step that calls this declares `gain_lookups`."""
    keys = observation.settings.signals[name]
    if not keys.other_signal:
        return product
    parts = (keys.other_signal, keys.cross or keys.volume_depolarization or "")
    observation = observation.together(*parts)
    other, second = (smoothed_like(_same_profiles(observation, part, product, fine), product) for part in parts)
    if keys.cross:
        gain = gain_for(observation.gain_ratio(name), second, other)
        volume = retrieve.volume_depolarization(
            second,
            other,
            gain_ratio=gain["gain_ratio"],
            gain_ratio_tolerance=relative_error(gain),
            cross_gh=keys.cross_gh,
            other_gh=keys.other_gh,
            calibration_k=keys.calibration_k,
            cross_talk_tolerance=keys.cross_talk_tolerance,
        )
        product = product.assign({key: gain.variables[key] for key in ("gain_ratio", "gain_ratio_source")})
    else:
        tolerance = STATED_GAIN_TOLERANCE if keys.gain_ratio_tolerance is None else keys.gain_ratio_tolerance
        volume = delivered_depolarization(second, other, tolerance, keys.cross_talk_tolerance)
        product = product.assign(gain_ratio_source=xr.full_like(product.variables["status"], GainSource.INSTRUMENT))
    results = {"volume_depolarization": volume}
    if "backscatter" in product:
        results["particle_depolarization"] = retrieve.particle_depolarization(
            volume,
            product,
            observation.air(name, fine=fine),
            molecular_depolarization=keys.molecular_depolarization,
            least_backscatter_ratio=keys.least_backscatter_ratio,
        )
    return with_results(product, results, product.variables["gain_ratio"].isnull() if keys.parallel else None)


def _same_profiles(observation: Observation, name: str, product: xr.Dataset, fine: bool) -> xr.Dataset:
    """A signal from the profiles that the product was made from."""
    if fine:
        return observation.signal(name, fine=True)
    observation = observation.as_averaged(product)
    # Only a retrieval below clouds has a result where the mask keeps no profile.
    solved = (product["status"].values == Status.GOOD)[observation.slots.of_profile]
    return observation.signal(name, observation.clear_or_all & (observation.clear | solved))
