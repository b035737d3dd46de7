"""Where pressure and temperature come from, and who is credited in exported files."""

from .section import Section


class Atmosphere(Section):
    """`[atmosphere]`: soundings and model profiles."""

    files: tuple[str, ...] = ()
    """Files or patterns. Without any, a standard atmosphere serves."""


class Credits(Section):
    """`[credits]`: the people and institutions named in exported files."""
