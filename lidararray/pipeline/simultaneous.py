"""Set-ups that hold different channels of the same profiles, as where a format has one file a channel, made one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

# A channel of the joined Dataset: which Dataset has it, and where.
Origin = tuple[int, int]


def join_simultaneous(setups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Profiles with the same start and stop become one, under their set-ups' keys joined by "+"."""
    if len(setups) < 2:
        return dict(setups)
    keys = sorted(setups)
    stamps = [setups[key]["time_bounds"].values.astype("M8[s]").astype(np.int64) for key in keys]
    distinct, which = np.unique(np.concatenate(stamps), axis=0, return_inverse=True)
    rows = np.full((len(keys), len(distinct)), -1)
    own = np.split(which.ravel(), np.cumsum([len(one) for one in stamps])[:-1])
    for position, places in enumerate(own):
        rows[position, places] = np.arange(len(places))
    shared = (rows >= 0).sum(axis=0) > 1
    joined = {}
    for key, places in zip(keys, own, strict=True):
        if (alone := ~shared[places]).any():
            joined[key] = setups[key] if alone.all() else setups[key].isel(time=alone)
    for members in np.unique(rows[:, shared] >= 0, axis=1).T:
        times = ((rows >= 0) == members[:, None]).all(axis=0)
        parts = {keys[index]: setups[keys[index]].isel(time=rows[index, times]) for index in np.flatnonzero(members)}
        joined["+".join(parts)] = _join(list(parts.values()))
    return joined


def _join(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """A channel that several parts have comes from the one with the most shots."""
    offers = [
        (-int(part["shots"].values[:, column].sum()), index, column, channel)
        for index, part in enumerate(parts)
        for column, channel in enumerate(part["channel"].values.tolist())
    ]
    best = {channel: (index, column) for _, index, column, channel in sorted(offers, reverse=True)}
    origins = sorted(best.values())
    variables: dict[str, xr.Variable] = {}
    for name, like in {str(name): one for part in reversed(parts) for name, one in part.variables.items()}.items():
        sources = [part.variables.get(name) for part in parts]
        if "channel" not in like.dims:
            variables[name] = like
        elif "bin" in like.dims:
            variables[name] = xr.Variable(
                like.dims, indexing.LazilyIndexedArray(_Channels(sources, origins)), like.attrs
            )
        else:
            axis, absent = like.get_axis_num("channel"), "" if like.dtype.kind == "U" else np.nan
            nothing = np.full(like.isel(channel=0).shape, absent)
            columns = [
                nothing if (one := sources[index]) is None else one.values.take(column, axis)
                for index, column in origins
            ]
            variables[name] = xr.Variable(like.dims, np.stack(columns, axis), like.attrs)
    coords = {name: variables.pop(name) for name in list(variables) if any(name in part.coords for part in parts)}
    return xr.Dataset(variables, coords, {key: value for part in reversed(parts) for key, value in part.attrs.items()})


class _Channels(BackendArray):
    def __init__(self, sources: Sequence[xr.Variable | None], origins: Sequence[Origin]) -> None:
        present = [source for source in sources if source is not None]
        self._sources, self._origins = sources, origins
        self.shape = (present[0].shape[0], len(origins), max(source.shape[2] for source in present))
        self.dtype = np.result_type(*(source.dtype for source in present))

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._take)

    def _take(self, key: tuple[Any, ...]) -> NDArray[Any]:
        rows, channels, bins = (
            np.atleast_1d(np.arange(size)[part]) for size, part in zip(self.shape, key, strict=True)
        )
        values = np.full((len(rows), len(channels), len(bins)), np.nan if self.dtype.kind == "f" else 0, self.dtype)
        for position, (index, column) in enumerate(self._origins[channel] for channel in channels):
            if (source := self._sources[index]) is not None:
                held = bins < source.shape[2]
                values[:, position, held] = source[rows, column, bins[held]].values
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]
