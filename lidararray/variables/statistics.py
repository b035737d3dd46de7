"""Scores and climatologies. Those without a unit here take that of the quantity that they describe."""

from enum import IntEnum

from .entry import Variable


class BoundsKept(IntEnum):
    """Which of EARLINET's two limits, the relative and the absolute, a layer meets. Either is enough."""

    NOT_JUDGED = -1
    FAIL = 0
    PASS_RELATIVE = 1
    PASS_ABSOLUTE = 2
    PASS_BOTH = 3


_OF_ERRORS = "share of the deviations within"

TABLE: dict[str, Variable] = {
    "count": Variable("cells compared", "1", dtype="int32"),
    "positive_count": Variable("cells compared in which the reference is above zero", "1", dtype="int32"),
    "profiles": Variable("profiles compared", "1", dtype="int32"),
    "reference_mean": Variable("mean of the reference"),
    "mean_deviation": Variable("mean deviation from the reference"),
    "relative_deviation": Variable("mean of each cell's relative deviation, where the reference is not zero", "1"),
    "relative_bias": Variable("mean deviation over the mean of the reference", "1"),
    "rmsd": Variable("root-mean-square deviation"),
    "nrmsd": Variable("root-mean-square deviation over the mean of the reference", "1"),
    "within_1_sigma": Variable(f"{_OF_ERRORS} the random uncertainty", "1"),
    "within_2_sigma": Variable(f"{_OF_ERRORS} twice the random uncertainty", "1"),
    "within_1_total_sigma": Variable(f"{_OF_ERRORS} the random and systematic uncertainty", "1"),
    "within_2_total_sigma": Variable(f"{_OF_ERRORS} twice the random and systematic uncertainty", "1"),
    "uncertainty": Variable("mean random uncertainty (1 sigma) of a cell's deviation"),
    "systematic_uncertainty": Variable("mean systematic uncertainty (1 sigma) of the product"),
    "systematic_terms": Variable("mean change of the product when one source is off by its tolerance"),
    "mean_verdict": Variable("mean deviation against EARLINET's bounds", dtype="int8", flags=BoundsKept),
    "rms_verdict": Variable("root-mean-square deviation against EARLINET's bounds", dtype="int8", flags=BoundsKept),
    "share_passed": Variable("share of the single profiles that keep both of EARLINET's bounds", "1"),
    "season": Variable("months of the season", dtype="str"),
    "daylight": Variable("whether the sun is up", dtype="str"),
    "statistic": Variable("statistic", dtype="str"),
    "month": Variable("month of the year", "1", dtype="int32"),
    "cloud_occurrence": Variable("how often the cell holds cloud, fog or rain, where the beam gets there", "1"),
    "layer_occurrence": Variable("share of the slots with an aerosol layer in the cell", "1"),
    "layer_count": Variable("aerosol layers in a slot", "1"),
    "cloudy": Variable("whether the simulated profile has cloud, fog or rain", dtype="bool"),
    "cloud_kind": Variable("kind of the simulated cloud", dtype="int8"),
    "signal_name": Variable("name of the signal in the station file", dtype="str"),
}
