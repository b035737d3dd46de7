"""A station file as people type it, brought to the one spelling that the models know."""

import re
import tomllib
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from ..errors import StationError

FILE_NAME = "station.toml"
_DECIMAL_COMMA = re.compile(r"^([^#\n\"'=]+=[ \t]*[-+]?\d+),(\d+)([ \t]*(?:#.*)?)$", re.MULTILINE)
_BOOLEAN = re.compile(r"^([^#\n\"'=]+=[ \t]*)(true|false)\b", re.MULTILINE | re.IGNORECASE)


def variant_file(variant: str) -> str:
    return f"station-{variant}.toml"


def as_toml(text: str) -> str:
    """Mend line ends, no-break spaces, a title line, decimal commas and capitalised booleans. No line moves."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"^[^\"'#\n]+", lambda match: match[0].replace("\xa0", " "), text, flags=re.MULTILINE)
    text = re.sub(r"\A(\s*)([^\s#\[=][^\n=]*)(?=\n)", r"\1# \2", text)

    def point(match: re.Match[str]) -> str:
        whole, fraction, rest = match.groups()
        if len(fraction) == 3 and re.search(r"(?<!\d)[1-9]\d{0,2}$", whole):
            line = text.count("\n", 0, match.start()) + 1
            raise StationError(
                f"{FILE_NAME}, line {line}: in `{whole.strip()},{fraction}` the comma may mark decimals or thousands. "
                "Write a decimal point, or no separator."
            )
        return f"{whole}.{fraction}{rest}"

    return _BOOLEAN.sub(lambda match: match[1] + match[2].lower(), _DECIMAL_COMMA.sub(point, text))


def parse_toml(text: str) -> dict[str, Any]:
    mended = as_toml(text)
    try:
        return tomllib.loads(mended)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": `{mended.split(chr(10))[int(place[1]) - 1].strip()[:80]}`" if place else ""
        raise StationError(f"{FILE_NAME} is not valid TOML. {error}{line}") from error


def alternatives(annotation: Any) -> list[Any]:
    """The plain types that an annotation allows."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (None, Literal, dict, tuple, list):
        return [annotation]
    return [option for argument in get_args(annotation) for option in alternatives(argument)]


def models(options: list[Any]) -> list[type[BaseModel]]:
    return [option for option in options if get_origin(option) is None and _is_model(option)]


def _is_model(option: Any) -> bool:
    return isinstance(option, type) and issubclass(option, BaseModel)


@cache
def _fields(model: type[BaseModel]) -> dict[str, list[Any]]:
    return {field.alias or name: alternatives(field.annotation) for name, field in model.model_fields.items()}


def keys_of(options: list[Any]) -> dict[str, list[Any]]:
    """The keys of any of these sections, with the types that each allows."""
    keys: dict[str, list[Any]] = {}
    for model in models(options):
        for name, types in _fields(model).items():
            keys[name] = keys.get(name, []) + types
    return keys


def members_of(options: list[Any]) -> list[Any]:
    """The types of the values in any of these tables or lists."""
    containers = [option for option in options if get_origin(option) in (dict, tuple, list)]
    return [
        member
        for option in containers
        for member in alternatives(get_args(option)[1 if get_origin(option) is dict else 0])
    ]


def respell(value: Any, options: list[Any], place: str = "") -> Any:
    """Give keys and fixed choices their own letter case. The names that users chose stay as they are."""
    if isinstance(value, dict):
        keys = keys_of(options)
        if not keys:
            return {name: respell(item, members_of(options), f"{place}{name}.") for name, item in value.items()}
        spelled = {key.lower(): key for key in keys}
        result: dict[str, Any] = {}
        for given, item in value.items():
            key: str = spelled.get(given.lower()) or given
            if key in result:
                raise StationError(f"{FILE_NAME}: {place}{key} is given twice, in different letter case. Keep one.")
            result[key] = respell(item, keys.get(key, []), f"{place}{key}.")
        return result
    if isinstance(value, list):
        return [respell(item, members_of(options), place) for item in value]
    if isinstance(value, str):
        fixed = [choice for option in options if get_origin(option) is Literal for choice in get_args(option)]
        same = [choice for choice in fixed if str(choice).lower() == value.lower()]
        if same:
            return same[0]
        # One name where a list of names is wanted.
        wants_list = str in members_of(options) and str not in options
        return [value] if wants_list else value
    if isinstance(value, bool) and options and bool not in options:  # pydantic would take it for 1 or 0
        raise StationError(f"{FILE_NAME}: {place.rstrip('.')} is {str(value).lower()}, but it is no switch.")
    # A signal's name, such as 355, written without quotes.
    if type(value) is int and str in options and not {int, float} & set(options):
        return str(value)
    return value
