"""Writes TOML with comments. Text from a raw file can only become a value or a comment, never a key or a table."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import tomlkit

COMMENT_COLUMN = 30
WIDTH = 118


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def comment(text: str) -> str:
    return "\n".join(f"# {line}" for line in textwrap.wrap(_printable(text), WIDTH))


def _value(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(tomlkit.item(list(value) if isinstance(value, tuple) else value).as_string())


@dataclass
class TomlTable:
    """One `[section]`. What is not `active` is written as a comment, ready to be switched on."""

    path: tuple[str, ...]
    note: str = ""
    active: bool = True
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, str] = field(default_factory=dict)

    def set(self, key: str, value: Any, remark: str = "", *, active: bool = True) -> "TomlTable":
        line = f"{'' if active else '# '}{key} = {_value(value)}"
        self.lines[key] = f"{line:<{COMMENT_COLUMN - 1}} # {_printable(remark)}" if remark else line
        if active:
            self.values[key] = value
        return self

    def suggest(self, key: str, value: Any, remark: str = "") -> "TomlTable":
        return self.set(key, value, remark, active=False)

    def switch_off(self, *keys: str) -> None:
        for key in set(keys) & self.values.keys():
            self.lines[key] = f"# {self.lines[key]}".replace("   #", " #", 1)
            del self.values[key]

    def __str__(self) -> str:
        lines = [f"[{'.'.join(tomlkit.key(part).as_string() for part in self.path)}]", *self.lines.values()]
        if not self.active:
            lines = [f"# {line}" for line in lines]
        return "\n".join([comment(self.note), *lines] if self.note else lines)
