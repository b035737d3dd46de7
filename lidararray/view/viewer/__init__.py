"""The archive in a browser, with an analyst's controls."""

from collections.abc import Callable

from ...archive.folder import Location
from ...errors import MissingExtraError


def view(archive: Location, *, port: int, read_only: bool, ready: Callable[[str], None]) -> None:
    """Serve on loopback until interrupted. `ready` gets the address."""
    try:
        import holoviews  # noqa: F401
        import panel  # noqa: F401
    except ImportError as error:
        raise MissingExtraError.of("The viewer", "view") from error
    from .server import serve

    serve(archive, port, read_only, ready)
