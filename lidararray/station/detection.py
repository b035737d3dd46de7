"""The cloud and layer detectors."""

from .section import Section


class Clouds(Section):
    """`[clouds]`: the cloud mask."""


class Layers(Section):
    """`[layers]`: aerosol layers."""
