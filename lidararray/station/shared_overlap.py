"""Which signals one fitted overlap serves."""

from collections.abc import Iterator
from typing import NamedTuple

from .products.raman import RamanKeys
from .settings import Settings


class SharedOverlap(NamedTuple):
    """Signals that are divided by each other, and so must be corrected alike."""

    # Those that have channels, and those whose key asks for the fit.
    signals: tuple[str, ...]
    asking: tuple[str, ...]
    elastic: str
    # The Raman product whose signals show the overlap, if there is one.
    product: str | None

    @property
    def group(self) -> str:
        return f"overlap_{self.asking[0]}"

    @property
    def estimates_group(self) -> str:
        return f"overlap_estimates_{self.asking[0]}"


def shared_overlaps(settings: Settings) -> list[SharedOverlap]:
    """Those with a Raman product come first."""
    signals = settings.signals
    if not any(keys.overlap for keys in signals.values()):
        return []
    # A signal of two telescopes has no one overlap.
    pairs = {
        name: (keys.elastic, keys.raman)
        for name, keys in settings.products.items()
        if isinstance(keys, RamanKeys) and not (signals[keys.elastic].near or signals[keys.raman].near)
    }
    links = [*pairs.values(), *((name, *keys.parts()) for name, keys in signals.items() if keys.other_signal)]
    families = {name: {name} for name in signals}
    for link in links:
        joined = set().union(*(families[name] for name in link))
        families |= dict.fromkeys(joined, joined)
    found = {}
    for family in families.values():
        members = [name for name in signals if name in family]
        if asking := tuple(name for name in members if signals[name].overlap):
            product = next((name for name, pair in pairs.items() if pair[0] in family), None)
            whole = next((name for name in members if signals[name].other_signal), asking[0])
            elastic = pairs[product][0] if product else settings.leading_signal(whole)
            recorded = tuple(name for name in members if signals[name].channels)
            found[asking] = SharedOverlap(recorded, asking, elastic, product)
    return sorted(found.values(), key=lambda shared: shared.product is None)


def overlap_conflicts(settings: Settings) -> Iterator[str]:
    for shared in shared_overlaps(settings):
        for name in shared.signals:
            if settings.signals[name].overlap_file:
                yield (
                    f"signals.{name} has an overlap_file, but shares its overlap with signals.{shared.asking[0]}, "
                    'whose overlap is "fitted". Give both the same.'
                )
        for group in (shared.estimates_group, *(f"overlap_{name}" for name in shared.asking)):
            if group in settings.products:
                yield f"products.{group}: the fitted overlap is stored under this name. Choose another."
