"""Every name that users can rely on. Before a release: python -m tests.formats.surface"""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path
from typing import get_type_hints

import typer

import lidararray
from lidararray.cli import app
from lidararray.station.periods import Period
from lidararray.station.settings import Settings
from lidararray.station.spelling import keys_of, members_of
from lidararray.variables import VARIABLES
from lidararray.variables.flags import SOURCES

# The codes of a flag are released, but not the name of its class. These have another name in the list.
LISTED_AS = {"BoundsKept": "Verdict", "Verdict": "ValueVerdict"}
RELEASED = Path(__file__).with_name("released.txt")
# What the manual imports from modules that are otherwise private.
IMPORT_PATHS = {
    "lidararray.atmosphere": ("molecular",),
    "lidararray.simulate": (
        *("Air", "Broken", "Drift", "Layer", "Lidar", "Ramp", "Receiver", "Seasons", "Session", "Simulation"),
        *("Wander", "Weather", "boundary_layer", "cirrus", "daily", "dust", "fog", "rain", "smoke", "water_cloud"),
    ),
}
PLAIN = (bool, int, float, str, tuple, type(None))


def station_keys(options, prefix):
    for key, types in keys_of(options).items():
        yield f"{prefix}{key}"
        yield from station_keys(types + members_of(types), f"{prefix}{key}.")


def arguments(name, function):
    """Each argument's name, its place if it can be given by position, and its default."""
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for place, parameter in enumerate(parameters):
        yield f"python {name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({parameter.name}) is argument {place + 1}"
        if isinstance(parameter.default, PLAIN):
            yield f"python {name}({parameter.name}={plain(parameter.default)})"


def plain(default):
    """50 and 50.0 are the same default."""
    if isinstance(default, tuple):
        return f"({', '.join(map(plain, default))})"
    return f"{default:g}" if type(default) in (int, float) else repr(default) if isinstance(default, PLAIN) else "…"


def members(name, cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    yield from (f"python {name}.{field}" for field in fields)
    for key in (key for key in vars(cls) if not key.startswith("_")):
        yield f"python {name}.{key}"
        if inspect.isroutine(member := getattr(cls, key)):
            yield from arguments(f"{name}.{key}", member)


def named(name, thing):
    yield f"python {name}"
    if inspect.ismodule(thing):
        for key in thing.__all__:
            yield from named(f"{name}.{key}", getattr(thing, key))
    elif inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
        yield from arguments(name, thing)
    if dataclasses.is_dataclass(thing):
        yield from members(name, thing)


def python_names():
    for name in lidararray.__all__:
        yield from named(name, getattr(lidararray, name))
    for path, names in IMPORT_PATHS.items():
        for name in names:
            yield from named(f"{path}.{name}", getattr(import_module(path), name))
    for function in (lidararray.open_archive, lidararray.open_network, lidararray.process):
        returned = get_type_hints(function)["return"]
        yield from members(returned.__name__, returned)


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        positional = [one.name for one in command.params if one.param_type_name == "argument"]
        yield from (f"command {name} {key} is argument {place + 1}" for place, key in enumerate(positional))
        for parameter in command.params:
            yield from (f"command {name} {option}" for option in parameter.opts + parameter.secondary_opts)
            if parameter.default is not None and isinstance(parameter.default, PLAIN):
                yield f"command {name} {parameter.opts[0]}={plain(parameter.default)}"


def surface():
    yield from python_names()
    yield from commands()
    yield from station_keys([Settings], "key ")
    yield from station_keys([Period], "key periods.")
    for name, entry in VARIABLES.items():
        yield f"variable {name} {entry.units or ''}".strip()
        yield f"variable {name} is {entry.dtype}"
    for flags in {entry.flags for entry in VARIABLES.values() if entry.flags}:
        yield from (
            f"flag {LISTED_AS.get(flags.__name__, flags.__name__)} {member.name.lower()} {member.value}"
            for member in flags
        )
    yield from (f"source {source} is number {place}" for place, source in enumerate(SOURCES))


if __name__ == "__main__":
    RELEASED.write_text("\n".join(sorted(set(surface()))) + "\n", "utf-8")
