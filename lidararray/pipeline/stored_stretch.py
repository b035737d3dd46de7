"""A pre-processed stretch, and the faults that its signals show, as the bytes that the store of signals keeps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..archive.signals import pack, unpack
from ..preprocess.channel import BinnedChannel
from ..preprocess.dark import DarkProfiles
from ..preprocess.noise import NoiseModel
from ..preprocess.ratio import BinnedRatio
from ..preprocess.recorder import Recorder
from ..preprocess.sums import Sums
from ..products.preprocessing import Preprocessed
from ..station.instrument import ChannelKeys


@dataclass(frozen=True)
class StoredStretch:
    """A `Stretch` after pre-processing."""

    setup: str
    seconds: NDArray[np.float64]
    offered: NDArray[np.intp]
    profiles: Preprocessed


_CLASSES: dict[str, Any] = {
    one.__name__: one
    for one in (StoredStretch, Preprocessed, BinnedChannel, BinnedRatio, Sums, Recorder, NoiseModel, DarkProfiles)
}
# Part of each stored day's key, so that a release with other fields makes the day anew.
FIELDS = {name: [field.name for field in fields(one)] for name, one in _CLASSES.items()}


def packed(value: StoredStretch | BinnedChannel | xr.Dataset) -> bytes:
    return pack(_plain(value))


def unpacked(content: bytes) -> Any:
    return _restored(unpack(content))


class _PackedChannels(Mapping[str, BinnedChannel]):
    """Unpacks a channel when it is asked for: a product reads few of them."""

    def __init__(self, contents: dict[str, bytes]) -> None:
        self._contents = contents

    def __getitem__(self, key: str) -> BinnedChannel:
        channel: BinnedChannel = unpacked(self._contents[key])
        return channel

    def __iter__(self) -> Iterator[str]:
        return iter(self._contents)

    def __len__(self) -> int:
        return len(self._contents)


def _plain(value: Any) -> Any:
    if isinstance(value, xr.Dataset):
        variables = [(name, one.dims, one.values, name in value.coords) for name, one in value.variables.items()]
        return {"class": "Dataset", "variables": variables, "attrs": value.attrs}
    if isinstance(value, ChannelKeys):
        return {"class": "ChannelKeys", "keys": value.model_dump_json(exclude_defaults=True)}
    if not is_dataclass(value):
        return value
    own = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Preprocessed):
        own["channels"] = [(key, packed(channel)) for key, channel in value.channels.items()]
        own["refused"] = list(value.refused.items())
    return {"class": type(value).__name__} | own


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kind = value.pop("class")
    if kind == "Dataset":
        variables = {name: (dims, values) for name, dims, values, _ in value["variables"]}
        coords = {name: variables.pop(name) for name, *_, is_coordinate in value["variables"] if is_coordinate}
        return xr.Dataset(variables, coords, value["attrs"])
    if kind == "ChannelKeys":
        return ChannelKeys.model_validate_json(value["keys"])
    own = {name: _restored(field) for name, field in value.items()}
    if kind == "Preprocessed":
        own |= {"channels": _PackedChannels(dict(own["channels"])), "refused": dict(own["refused"])}
    return _CLASSES[kind](**own)
