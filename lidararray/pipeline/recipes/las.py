"""The recipes that rest on the lidar constant, cloud transmittance and the sun photometer."""

from ...station.settings import Settings
from ..recipe import Recipes


def recipes(settings: Settings, earlier: Recipes) -> Recipes:
    return {}
