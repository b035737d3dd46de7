"""Every name that users can rely on. Before a release: python -m tests.formats.surface"""

import inspect
from pathlib import Path

import typer

import lidararray
from lidararray.cli import app
from lidararray.station.periods import Period
from lidararray.station.settings import Settings
from lidararray.station.spelling import keys_of, members_of
from lidararray.variables import VARIABLES

RELEASED = Path(__file__).with_name("released.txt")


def station_keys(options, prefix):
    for key, types in keys_of(options).items():
        yield f"{prefix}{key}"
        yield from station_keys(types + members_of(types), f"{prefix}{key}.")


def surface():
    for prefix, module in (("", lidararray), ("retrieve.", lidararray.retrieve), ("plot.", lidararray.plot)):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"python {prefix}{name}"
            if callable(thing) and name != "LidarArrayError":
                yield from (f"python {prefix}{name}({argument})" for argument in inspect.signature(thing).parameters)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {option}" for parameter in command.params for option in parameter.opts)
    yield from station_keys([Settings], "key ")
    yield from station_keys([Period], "key periods.")
    for name, entry in VARIABLES.items():
        yield f"variable {name} {entry.units or ''}".strip()
    for flags in {entry.flags for entry in VARIABLES.values() if entry.flags}:
        yield from (f"flag {flags.__name__} {member.name.lower()} {member.value}" for member in flags)


if __name__ == "__main__":
    RELEASED.write_text("\n".join(sorted(set(surface()))) + "\n", "utf-8")
