"""The estimates that days have published, fitted to one day's slots."""

from typing import Any

import numpy as np

from ..archive.folder import digest
from ..archive.ledger import Ledger
from ..archive.raw import DAY_S, day_name
from ..calibrate.series import Estimates, Fitted
from ..products.lookups import Lookup
from ..variables.flags import Status
from .instrument import same_instrument


class EstimateSeries:
    def __init__(self, ledger: Ledger, slot_seconds: int) -> None:
        self._ledger, self._slot_seconds = ledger, slot_seconds
        self._records: dict[tuple[str, int], dict[str, Any]] = {}

    def forget(self) -> None:
        """Read the records again: a pass has changed them."""
        self._records.clear()

    def window_key(self, lookup: Lookup, day: int) -> str:
        """Changes whenever a fit could, and costs far less."""
        stamps = [self._record(lookup.series, other).get("fingerprint", "") for other in lookup.fit.window(day)]
        return digest("/".join(stamps))

    def fit(self, lookup: Lookup, day: int) -> Fitted:
        if lookup.fit.function is None:
            return self._stored_days(lookup, day)
        times = self._times(day, np.arange(DAY_S // self._slot_seconds))
        fitted: Fitted = {}
        measured = self._record(lookup.series, day).get("estimates") or {"": [[]]}
        for instrument, (slots, *_) in measured.items():
            for name, values in lookup.fit.function(self._estimates(lookup, day, instrument), times[slots]).items():
                fitted.setdefault(name, np.full(len(times), np.nan))[slots] = values
        return fitted

    def _stored_days(self, lookup: Lookup, day: int) -> Fitted:
        records = {other: self._record(lookup.series, other) for other in lookup.fit.window(day)}
        stamps = {
            other: record["fingerprint"]
            for other, record in records.items()
            if "fingerprint" in record and str(int(Status.GOOD)) in record.get("statuses", ())
        }
        return {"days": np.array(list(stamps), int), "fingerprints": np.array(list(stamps.values()), str)}

    def _estimates(self, lookup: Lookup, day: int, instrument: str) -> Estimates:
        parts = [np.empty((3, 0))]
        for other in lookup.fit.window(day):
            for published, found in self._record(lookup.series, other).get("estimates", {}).items():
                if same_instrument(instrument, published):
                    parts.append(np.array([self._times(other, np.array(found[1])), *found[2:]]))
        estimates = np.concatenate(parts, axis=1)
        return Estimates(*estimates[:, np.argsort(estimates[0])])

    def _times(self, day: int, slots: np.ndarray) -> np.ndarray:
        return day * DAY_S + (slots + 0.5) * self._slot_seconds

    def _record(self, series: str, day: int) -> dict[str, Any]:
        if (series, day) not in self._records:
            self._records[series, day] = self._ledger.get(day_name(day), series)
        return self._records[series, day]
