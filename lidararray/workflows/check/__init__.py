"""`check`: what is wrong with the instrument or its settings, with the evidence and the cure."""

from ...archive.folder import Location
from ...errors import ArchiveError
from ...pipeline.archive import Archive
from ...pipeline.contents import ArchiveContents
from ...pipeline.plan import Plan
from .clock import clock_findings
from .constants import dew_findings
from .finding import Finding
from .health import health_findings
from .overlap import overlap_findings
from .products import product_findings
from .records import Records
from .settings import MeasuredChannels
from .signals import dead_channels, dropped_profiles, signal_findings


def check(archive: Location | Archive, variant: str | None = None) -> list[Finding]:
    """Say what is wrong with the instrument or its settings, worst first.

    The findings come from what `process` has recorded of each day, so ten years take no longer than `status` does. Only
    lags and dead times are measured anew, on a sample of the latest day.

    Parameters
    ----------
    archive
        A directory, an fsspec URL or an opened archive, after `process`.
    variant
        Check the products of this variant.

    Returns
    -------
    A list that is empty if all is well. Each finding prints as a paragraph, and has the fields `kind`, `subject`,
    `evidence` and `cure`; `start` and `end` in UTC; `bottom_m` and `top_m` above sea level; the `products` that suffer,
    and `harm`, the share of them that is lost: of their values, or of their aerosol if that is more.

    Examples
    --------
    >>> import lidararray
    >>> lidararray.check("demo")
    []
    """
    if isinstance(archive, Archive):
        return check(archive.url, variant or archive.variant)
    contents = ArchiveContents(archive, variant).require().with_raw()
    records = Records(Plan(contents))
    if not len(records):
        raise ArchiveError(f"{contents.products.folder.url} has no screened results. Run `lidararray process` first.")
    return findings(records)


def findings(records: Records) -> list[Finding]:
    """A fault that costs several products ranks above one that costs a single product as much."""
    if not len(records):
        return []
    channels = MeasuredChannels(records)
    of_signals = [*signal_findings(records, channels), *channels.findings, *dew_findings(records)]
    found = [
        *of_signals,
        *overlap_findings(records),
        *clock_findings(records),
        *dead_channels(records, channels),
        *health_findings(records.plan),
        *dropped_profiles(records),
        *product_findings(records, explained={name for finding in of_signals for name in finding.products}),
    ]
    return sorted(found, key=lambda finding: (-finding.harm * len(finding.products), finding.kind, finding.subject))
