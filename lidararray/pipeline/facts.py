"""What is true of a slot whatever is retrieved from it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..variables.flags import Measurement

if TYPE_CHECKING:
    from .scene import Scene


def slot_facts(
    scene: "Scene", signals: Sequence[str] = (), *, fine: bool = False, used: NDArray[np.bool_] | None = None
) -> dict[str, tuple[Any, NDArray[Any]]]:
    """What went into each slot, as the parts of variables. `shots` are those of the first signal."""
    used = scene.used(screened=not fine) if used is None else used
    raw, (groups, times) = scene.stretch.raw, _groups(scene, fine)
    kept, sky = count(scene, fine, used), scene.measurement == Measurement.SKY
    offered = kept if fine else scene.offered - count(scene, fine, ~sky)
    bounds = raw["time_bounds"].values[used]
    start, stop = np.full((2, len(times)), np.datetime64("NaT", "ns"))
    np.fmin.at(start, groups[used], bounds[:, 0])
    np.fmax.at(stop, groups[used], bounds[:, 1])
    facts: dict[str, tuple[Any, NDArray[Any]]] = {
        "profile_count": ("time", kept.astype(np.int32)),
        "share_kept": ("time", np.divide(kept, offered, out=np.full(len(times), np.nan), where=offered > 0)),
        "measurement_start": ("time", start),
        "measurement_stop": ("time", stop),
        "zenith_angle": ("time", np.full(len(times), raw["zenith_angle"].values[0])),
        "atmosphere_source": ("time", scene.atmosphere(times)["atmosphere_source"].values),
    }
    if not fine:
        facts["cloud_flag"] = (("time", "altitude"), scene.clouds()["cloud_flag"].values)
    for name in signals[:1]:
        signal = scene.fine_signal(name) if fine else scene.signal(name)
        facts |= {key: ("time", signal[key].values) for key in ("shots", "signal_source") if key in signal}
    return facts


def _groups(scene: "Scene", fine: bool) -> tuple[NDArray[np.intp], NDArray[np.datetime64]]:
    return (scene.profile_fine, scene.fine_time) if fine else (scene.profile_slot, scene.time)


def count(scene: "Scene", fine: bool, weights: NDArray[Any]) -> NDArray[np.float64]:
    groups, times = _groups(scene, fine)
    return np.asarray(np.bincount(groups, weights, len(times)), float)
