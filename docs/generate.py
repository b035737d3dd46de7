"""Writes the reference pages from the code: python docs/generate.py"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from enum import Enum, Flag
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import lidararray
from lidararray.cli import app
from lidararray.pipeline.archive import Archive
from lidararray.pipeline.outcome import Outcome
from lidararray.station.periods import Period
from lidararray.station.settings import Settings
from lidararray.station.spelling import alternatives, members_of, models
from lidararray.variables import TOPICS, VARIABLES, verdicts
from lidararray.variables.flags import MEANINGS, SOURCES
from lidararray.workflows.network import Network

NOTICE = "<!-- Written by docs/generate.py. Edit the code, then run it. -->"
BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
# Each has a section of its own, with its methods.
RETURNED_CLASSES = (Archive, Network, Outcome)


def cell(text: object) -> str:
    return " ".join(str(text or "").split()).replace("|", "\\|")


def table(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [headings, ["---"] * len(headings), *rows])


def allowed(field: FieldInfo) -> str:
    options = alternatives(field.annotation)
    options += members_of(options)
    fixed = [f"`{json.dumps(one)}`" for option in options if get_origin(option) is Literal for one in get_args(option)]
    bounds = [
        f"{sign} {getattr(rule, key):g}"
        for rule in field.metadata
        for key, sign in BOUNDS.items()
        if hasattr(rule, key)
    ]
    return ", ".join(fixed + bounds)


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "needed"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, (), "", {}) or isinstance(value, BaseModel) else f"`{json.dumps(value)}`"


def sections(model: type[BaseModel], seen: set[type[BaseModel]]) -> Iterator[str]:
    for field in model.model_fields.values():
        options = alternatives(field.annotation)
        for section in models(options + members_of(options)):
            if section not in seen:
                seen.add(section)
                yield keys(section)
                yield from sections(section, seen)


def keys(section: type[BaseModel]) -> str:
    fields = sorted(section.model_fields.items(), key=lambda item: (item[0] != "method", not item[1].is_required()))
    rows = [[f"`{name}`", default(field), allowed(field), cell(field.description)] for name, field in fields]
    title, _, more = inspect.getdoc(section).partition("\n")
    return "\n\n".join(
        filter(None, [f"## {title.rstrip('.')}", more.strip(), table(["Key", "Default", "Allowed", "Meaning"], rows)])
    )


def station_file() -> Iterator[str]:
    yield "# The station file"
    yield "Every key of `station.toml`. [Your own station](../station.md) shows how they are used."
    yield from sections(Settings, set())
    yield keys(Period)


def spelled(parameter: Any) -> str:
    if parameter.param_type_name == "option":
        return " / ".join(parameter.opts + parameter.secondary_opts)
    return parameter.metavar or parameter.name.upper()


def commands() -> Iterator[str]:
    group = typer.main.get_command(app)
    yield "# Commands"
    yield f"Progress and messages go to stderr, results to stdout. {inspect.cleandoc(group.help).splitlines()[-1]}"
    for name, command in group.commands.items():
        arguments = [spelled(one) for one in command.params if one.param_type_name == "argument"]
        yield f"## {name}\n\n```text\nlidararray {name} {' '.join(arguments)}\n```\n\n{inspect.cleandoc(command.help)}"
        rows = [[f"`{spelled(one)}`", cell(one.help)] for one in command.params]
        yield table(["Argument", "Meaning"], rows)


def variables() -> Iterator[str]:
    yield "# Variables"
    yield (
        "Values are SI, and NaN where there is none. The `source` dimension of the `…_systematic_terms` holds "
        + ", ".join(f"`{source}`" for source in SOURCES)
        + "; a term that does not apply is NaN."
    )
    for topic in TOPICS:
        rows = [
            [f"`{name}`", cell(entry.units), cell(". ".join(filter(None, [entry.long_name, entry.comment])))]
            for name, entry in topic.TABLE.items()
        ]
        yield f"## {topic.__doc__.splitlines()[0].rstrip('.')}\n\n{table(['Name', 'Unit', 'Meaning'], rows)}"
    yield "## Flags"
    for flags in dict.fromkeys(entry.flags for entry in VARIABLES.values() if entry.flags):
        names = ", ".join(f"`{name}`" for name, entry in VARIABLES.items() if entry.flags is flags)
        meanings = (MEANINGS | {verdicts.Verdict: verdicts.MEANINGS}).get(flags)
        rows = [
            [str(one.value), f"`{one.name.lower()}`", *([cell(meanings[one.name.lower()])] if meanings else [])]
            for one in flags
        ]
        headings = ["Bit" if issubclass(flags, Flag) else "Value", "Name", *(["Meaning"] if meanings else [])]
        yield f"### {names}\n\n{inspect.getdoc(flags)}\n\n{table(headings, rows)}"


def prose(text: str) -> str:
    """Paragraphs as Markdown: examples and indented equations become fenced blocks."""
    blocks = []
    for paragraph in re.split(r"\n\s*\n", text.strip("\n")):
        words, *example = re.split(r"^(?=>>>)", paragraph, maxsplit=1, flags=re.MULTILINE)
        if words.startswith("    "):
            blocks.append(f"```text\n{textwrap.dedent(words).rstrip()}\n```")
        elif words.strip():
            blocks.append(words.rstrip())
        if example:
            blocks.append(f"```pycon\n{example[0]}\n```")
    return "\n\n".join(blocks)


def parameter_table(text: str) -> str:
    """From entries of a line of names, such as `start, end`, with an indented description under it."""
    rows = []
    for entry in re.split(r"\n(?=\S)", text.strip()):
        names, _, meaning = entry.partition("\n")
        rows.append([", ".join(f"`{name.strip()}`" for name in names.partition(":")[0].split(",")), cell(meaning)])
    return table(["Parameter", "Meaning"], rows)


def docstring(thing: Any) -> str:
    """A NumPy-style docstring as Markdown."""
    summary, *parts = HEADING.split(inspect.getdoc(thing) or "")
    blocks = [prose(summary)]
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        if heading == "Parameters":
            blocks.append(parameter_table(text))
        else:
            blocks += [f"**{heading}**", prose(text)]
    return "\n\n".join(blocks)


def described(name: str, thing: Any) -> str:
    if inspect.isclass(thing) and issubclass(thing, Enum | BaseException):
        return f"### {name}\n\n{docstring(thing)}"
    signature = ""
    if callable(thing):
        parameters = [one.replace(annotation=one.empty) for one in inspect.signature(thing).parameters.values()]
        signature = str(inspect.Signature([one for one in parameters if one.name != "self"]))
    return f"### {name}\n\n```text\n{name}{signature}\n```\n\n{docstring(thing)}".rstrip()


def python() -> Iterator[str]:
    yield "# Python"
    yield "These names, the commands, the station file's keys and the stored names are kept from release to release."
    yield "Anything else may change, the Python classes of `lidararray.simulate` included."
    yield "The examples run in a folder that holds the archive `demo`, which `lidararray demo` makes."
    modules = {"lidararray": lidararray}
    modules |= {
        name: getattr(lidararray, name) for name in lidararray.__all__ if inspect.ismodule(getattr(lidararray, name))
    }
    for prefix, module in modules.items():
        yield f"## {prefix}"
        for name in module.__all__:
            member = getattr(module, name)
            if not inspect.ismodule(member) and member not in RETURNED_CLASSES:
                yield described(f"{prefix}.{name}", member)
    for returned in RETURNED_CLASSES:
        yield f"## {returned.__name__}\n\n{docstring(returned)}"
        for name, member in vars(returned).items():
            if not name.startswith("_") and (isinstance(member, property) or callable(member)) and member.__doc__:
                yield described(f"{returned.__name__.lower()}.{name}", member)


def pages() -> dict[Path, str]:
    writers = {"station-file": station_file, "commands": commands, "variables": variables, "python": python}
    folder = Path(__file__).with_name("reference")
    return {folder / f"{name}.md": "\n\n".join([NOTICE, *write()]) + "\n" for name, write in writers.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
