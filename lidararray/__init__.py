"""Aerosol lidar archives as xarray datasets: from raw files to profiles and climatologies, on Dask."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import calibrate, detect, plot, preprocess, retrieve
    from .analysis import score
    from .atmosphere import molecular
    from .errors import LidarArrayError
    from .export import export as export_products
    from .ingest import ingest
    from .pipeline.archive import Archive, open_archive
    from .pipeline.process import process
    from .propose.init import init
    from .quality.screening import screen
    from .readers import read
    from .variables.flags import Cloud, Quality, Status
    from .workflows.check import check
    from .workflows.climatology import climatology
    from .workflows.network import join_catalogs, open_network
    from .workflows.overlap import derive_overlap
    from .workflows.report import report
    from .workflows.run import run
    from .workflows.validation import validate
    from .workflows.verify import verify

__all__ = [
    "Archive",
    "Cloud",
    "LidarArrayError",
    "Quality",
    "Status",
    "calibrate",
    "check",
    "climatology",
    "derive_overlap",
    "detect",
    "export_products",
    "ingest",
    "init",
    "join_catalogs",
    "molecular",
    "open_archive",
    "open_network",
    "plot",
    "preprocess",
    "process",
    "read",
    "report",
    "retrieve",
    "run",
    "score",
    "screen",
    "validate",
    "verify",
]

# Each name is imported when it is first used, so that `--help` need not wait for xarray.
_SUBMODULES = ("calibrate", "detect", "plot", "preprocess", "retrieve")
_MODULES = {
    "Archive": "pipeline.archive",
    "Cloud": "variables.flags",
    "LidarArrayError": "errors",
    "Quality": "variables.flags",
    "Status": "variables.flags",
    "check": "workflows.check",
    "climatology": "workflows.climatology",
    "derive_overlap": "workflows.overlap",
    "export_products": "export:export",
    "ingest": "ingest",
    "init": "propose.init",
    "join_catalogs": "workflows.network",
    "molecular": "atmosphere",
    "open_archive": "pipeline.archive",
    "open_network": "workflows.network",
    "process": "pipeline.process",
    "read": "readers",
    "report": "workflows.report",
    "run": "workflows.run",
    "score": "analysis",
    "screen": "quality.screening",
    "validate": "workflows.validation",
    "verify": "workflows.verify",
}


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Python sets each imported package as an attribute, which would hide the function `ingest`.
        if not (name in _MODULES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask sends a user's function with the modules that it names, and knows only plain ones.
        return import_module, (self.__name__,)


sys.modules[__name__].__class__ = _Package


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, _, attribute = _MODULES[name].partition(":")
    return getattr(import_module(f".{module}", __name__), attribute or name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
