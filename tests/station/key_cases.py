"""For each key of the station file, another value and the result that it must change."""

from typing import Any, NamedTuple

from tests.station.key_stations import (
    LAYERED,
    at,
    bowed,
    calibrated,
    clear,
    cloudy,
    covered,
    drifting,
    mixed_layers,
    plain,
    polarized,
    single_calculus,
    two_nights,
    two_telescopes,
)
from tests.station.key_trials import Exported, Preview, Stored


class Case(NamedTuple):
    """At `station`, with the keys `given`, setting `path` to `value` changes the result `name` of `source`."""

    station: Any
    source: Any
    path: str
    value: Any
    name: str
    given: dict


def cases(table, station, source, *rows, given=None):
    """A row is a key of `table`, its value, the result's name, and perhaps keys that are set on both sides.

    Those are of the same table, unless they start with "/". A `source` that is a text names a group to preview.
    """
    source = Preview(source) if isinstance(source, str) else source
    for key, value, name, *more in rows:
        others = (given or {}) | dict(*more)
        paths = {other[1:] if other[0] == "/" else f"{table}.{other}": item for other, item in others.items()}
        yield Case(station, source, f"{table}.{key}", value, name, paths)


SIGNAL_TERMS = "signal_systematic_terms"
RANDOM, SYSTEMATIC = "backscatter_uncertainty", "backscatter_systematic_uncertainty"

# fmt: off
STANDARD = {"/atmosphere.files": []}
LAUNCHES = {"files": ["launches.csv"]}
SITE = [
    *cases("station", plain, Stored("klett"),
        ("name", "Valley", "station"),
        ("id", "val", "station_id"),
    ),
    *cases("station", clear, "signal:355",
        ("latitude", 10, "temperature", STANDARD),
        ("altitude_m", 500, "pressure"),
        ("utc_offset_h", -1, "signal"),
        ("zenith_angle_deg", 20, "signal"),
    ),
    *cases("station", clear, Stored("from_raman"),
        # The night turns into day, when an uncertain Raman lidar ratio does not serve.
        ("longitude", -170, "backscatter", {"/products.raman.angstrom_tolerance": 3}),
    ),
    *cases("station", covered, "signal:355", ("find_telecover", False, "signal", {"/clouds.screen": False})),
    *cases("station", drifting, Stored("lidar_constant_355"),
        ("instrument", "new", "lidar_constant", {"/periods": [{"end": at("03:00"), "station": {"instrument": ""}}]}),
    ),
    *cases("grid", clear, "signal:355",
        ("slot_minutes", 60, "signal"),
        ("step_m", 150, "signal"),
        ("top_m", 9000, "signal"),
    ),
    *cases("grid", clear, "quicklook", ("fine_minutes", 30, "signal")),
    *cases("atmosphere", clear, "signal:355",
        ("files", ["launches.csv"], "temperature"),
        ("max_age_h", 1, "temperature", LAUNCHES),
        ("interpolation", "nearest", "temperature", LAUNCHES),
        ("standard", "us76", "temperature", STANDARD | {"/station.latitude": 10}),
        ("surface_pressure_hpa", 950, "pressure", STANDARD),
        ("surface_temperature_c", 30, "temperature", STANDARD),
        ("spectrum", "cabannes", "molecular_signal"),
        ("molecular_lidar_ratio_sr", 8.38, "molecular_signal"),
    ),
    *cases("atmosphere", clear, "klett",
        ("fallback", "none", "status", LAUNCHES | {"max_age_h": 1}),
        ("pressure_tolerance", 0.05, SYSTEMATIC),
        ("temperature_tolerance_k", 10, SYSTEMATIC),
    ),
    # Without a fallback, a table that is read wrongly gives no values, and so no change.
    *cases("atmosphere.columns", clear, "signal:355",
        ("altitude", "other_m", "pressure"),
        ("pressure", "other_hpa", "pressure"),
        ("temperature", 8, "temperature"),
        ("time", "other_start", "temperature"),
        ("altitude_unit", "gpm", "pressure"),
        ("above", "station", "pressure"),
        ("pressure_unit", "kPa", "pressure", {"/atmosphere.files": ["in_kpa.csv"]}),
        ("temperature_unit", "F", "temperature", {"/atmosphere.files": ["in_fahrenheit.csv"]}),
        ("date_order", "day_first", "temperature", {"/atmosphere.files": ["day_first.csv"]}),
        given={"/atmosphere.files": ["launches.csv"], "/atmosphere.fallback": "none"},
    ),
]

OVERLAP = {"overlap_file": "overlap.csv"}
INSTRUMENT = [
    *cases("channels.BC0", clear, "signal:355",
        ("zero_bin", 2, "signal"),
        ("zero_bin_tolerance", 2, SIGNAL_TERMS),
        ("dead_time_ns", 5, "signal"),
        ("dead_time_tolerance_ns", 1, SIGNAL_TERMS),
        ("paralyzable", True, "signal"),
        ("max_rate_mhz", 5, "signal"),
        ("background", "fit", "signal"),
        ("background_range_m", [14000, 16000], "signal"),
        ("background_value", 0.003, "signal"),
        ("background_tolerance", 0.01, SIGNAL_TERMS),
    ),
    *cases("channels.BT0", clear, "signal:355_analog",
        ("bin_width_m", 14, "signal"),
        ("dark_max_age_h", 0, "signal"),
        ("dark_tolerance", 1, SIGNAL_TERMS),
    ),
    *cases("signals.355", clear, "signal:355",
        ("channels", ["BT0"], "signal"),
        ("wavelength_nm", 355.2, "molecular_signal"),
        ("full_overlap_m", 900, "quality_flag"),
        ("full_overlap_tolerance", 0.1, SIGNAL_TERMS),
        ("full_overlap_fade_m", 2000, SIGNAL_TERMS),
        ("overlap_file", "overlap.csv", "signal"),
        ("overlap_column", "other", "signal", OVERLAP),
        ("overlap_tolerance", 0.3, SIGNAL_TERMS, OVERLAP),
        ("overlap_step_m", 100, "signal", {"overlap_file": "overlap_by_bin.csv", "overlap_step_m": 80}),
        ("glue_max_rate_mhz", 10, "signal"),
        ("glue_height_m", [4000, 6000], "signal"),
        ("glue_factor_mv_per_mhz", 0.033, "signal"),
        ("glue_tolerance", 0.05, SIGNAL_TERMS),
    ),
    *cases("signals.joined", two_telescopes, "signal:joined",
        ("near", "355_spare", "signal"),
        ("far", "355_analog", "signal"),
        ("full_overlap_m", 1200, "quality_flag"),
        ("merge_height_m", [2000, 3000], "signal"),
        ("synchronize_m", 300, "signal", {"/channels.BC3.zero_bin": -8}),
    ),
    *cases("signals.532t", polarized, "klett",
        ("parallel", "532p_analog", "volume_depolarization", {"gain_ratio": 2.5}),
        ("cross", "532s_analog", "volume_depolarization", {"gain_ratio": 2.5}),
        ("full_overlap_m", 1200, "quality_flag"),
        ("gain_ratio", 2, "volume_depolarization"),
        ("gain_ratio_tolerance", 0.2, "volume_depolarization_systematic_uncertainty"),
        ("gain_ratio_age_days", 0.1, "gain_ratio_source"),
        ("calibration_k", 1.1, "volume_depolarization"),
        ("find_calibrations", False, "profile_count", {"/signals.with_total.find_calibrations": False}),
        ("cross_gh", [1, -0.95], "volume_depolarization"),
        ("parallel_gh", [1, 0.95], "volume_depolarization"),
        ("cross_talk_tolerance", 0.05, "volume_depolarization_systematic_uncertainty"),
        ("molecular_depolarization", 0.004, "particle_depolarization"),
        ("least_backscatter_ratio", 3, "quality_flag"),
    ),
    *cases("signals.532t", polarized, "gain_ratio_532t", ("calibration_m", [4000, 6000], "gain_ratio_plus45")),
    *cases("signals.532t", polarized, "gain_ratio_532t",
        ("gain_ratio_from_clean_air", True, "gain_ratio_clean_air", {"molecular_depolarization": 0.014}),
    ),
    *cases("signals.532s", single_calculus, "gain_ratio_532",
        ("plus45_channels", ["13"], "gain_ratio_plus45", {"plus45_channels": ["15"]}),
        ("minus45_channels", ["14"], "gain_ratio_minus45", {"minus45_channels": ["15"]}),
    ),
    *cases("signals.with_total", polarized, "klett",
        ("total", "532_analog", "volume_depolarization"),
        ("total_gh", [1, 0.1], "volume_depolarization"),
        given={"/products.klett.elastic": "with_total"},
    ),
    *cases("signals.both", calibrated, "attenuated",
        ("volume_depolarization", "vol_depol_355", "volume_depolarization"),
    ),
]

MONTE_CARLO = {"uncertainty": "monte_carlo", "monte_carlo_draws": 10}
STRICT = {"max_relative_error": [0.001, 0.001], "max_backscatter_error_per_m_sr": 1e-10}
COLUMN = [
    ("scale_height_m", 1000, "optical_depth"),
    ("max_extrapolation_m", 1000, "optical_depth", {"max_extrapolation_m": 100}),
    ("extrapolation_tolerance", 1, "optical_depth_systematic_uncertainty"),
]
KLETT_AND_RAMAN = [
    ("elastic", "355_analog", "backscatter"),
    ("reference_m", [6000, 8000], "backscatter"),
    ("reference_search", "minimum", "backscatter"),
    ("reference_search_m", [7000, 10000], "backscatter"),
    ("reference_width_m", 1500, "backscatter"),
    ("reference_max_error", 0.001, "status"),
    ("reference_ratio", 1.05, "backscatter"),
    ("reference_backscatter_per_m_sr", 1e-7, "backscatter"),
    ("reference_tolerance_per_m_sr", 1e-7, SYSTEMATIC),
    ("window_m", 600, "backscatter"),
    ("max_relative_error", [0.001, 0.001], "backscatter", {"max_backscatter_error_per_m_sr": 1e-10}),
    ("max_backscatter_error_per_m_sr", 1e-10, "backscatter"),
    ("max_resolution_m", [300, 600], "backscatter", STRICT),
    ("max_averaging_minutes", 60, "backscatter", STRICT),
    ("min_averaging_minutes", 60, "backscatter", {"max_averaging_minutes": 60, "max_backscatter_error_per_m_sr": 1e-4}),
    ("min_height_m", 1000, "quality_flag"),
    ("max_height_m", 5000, "quality_flag"),
    ("daylight", "night", "status"),
    ("uncertainty", "monte_carlo", RANDOM, {"monte_carlo_draws": 10}),
    ("monte_carlo_draws", 12, RANDOM, MONTE_CARLO),
    ("monte_carlo_seed", 7, RANDOM, MONTE_CARLO),
    *COLUMN,
]
MULTIPLE_SCATTERING = ("multiple_scattering_scale", 3, "extinction_systematic_uncertainty")
FROM_RAMAN = {"lidar_ratio_from": ["raman"], "lidar_ratio_sr": 30}
STATED_CONSTANTS = {"/calibration.constants": {"355": 1e12, "355_analog": 1e12}}
WITH_LAYERED = {"/products.layered": LAYERED}
SET_LAYERS = {"/products.layered.layers": [{"bottom_m": 2400, "top_m": 3600}]}
CIRRUS_LAYER = {"/products.layered.layers": [{"bottom_m": 7800, "top_m": 9200}]}
PRODUCTS = [
    *cases("products.klett", clear, "klett",
        *KLETT_AND_RAMAN,
        ("method", "iterative", "backscatter"),
        ("lidar_ratio_sr", 30, "backscatter"),
        ("lidar_ratio_file", "lidar_ratio.csv", "backscatter"),
        ("lidar_ratio_column", "other", "backscatter", {"lidar_ratio_file": "lidar_ratio.csv"}),
        ("lidar_ratio_tolerance_sr", 20, SYSTEMATIC),
        ("monte_carlo_lidar_ratio", True, SYSTEMATIC, MONTE_CARLO),
        ("lidar_ratio_from", ["raman"], "backscatter", {"lidar_ratio_sr": 30}),
        ("lidar_ratio_from", ["photometer"], "backscatter"),
        ("lidar_ratio_max_age_h", 1, "backscatter", FROM_RAMAN),
        ("lidar_ratio_range_sr", [10, 40], "backscatter", FROM_RAMAN),
        ("lidar_ratio_required", True, "status", FROM_RAMAN | {"lidar_ratio_max_age_h": 1}),
    ),
    *cases("products.klett", two_telescopes, "klett",
        ("reference_from", ["532"], "backscatter", {"elastic": "1064", "reference_max_error": 0.002}),
    ),
    *cases("products.klett", cloudy, "klett", MULTIPLE_SCATTERING),
    *cases("products.klett", drifting, "klett",
        ("constant_fallback", True, "backscatter"),
        ("max_amplification", 10, "backscatter", {"constant_fallback": True, "max_amplification": 1.5}),
    ),
    *cases("products.raman", clear, "raman",
        *KLETT_AND_RAMAN,
        ("raman", "387_analog", "extinction"),
        ("angstrom", 2, "extinction"),
        ("angstrom_tolerance", 1.5, "extinction_systematic_uncertainty"),
        ("extinction", "weighted", "extinction"),
        ("max_extinction_error_per_m", 1e-4, "extinction", {"extinction": "weighted"}),
        ("backscatter_min_height_m", 100, "backscatter_quality_flag"),
    ),
    *cases("products.raman", cloudy, "raman", MULTIPLE_SCATTERING),
    *cases("products.layered", clear, "layered",
        ("daylight", "night", "status", WITH_LAYERED),
        *COLUMN,
        ("method", "klett", "backscatter"),
        ("elastic", "355_analog", "backscatter"),
        ("retrieval", "constant", "backscatter"),
        ("max_amplification", 10, "backscatter", {"retrieval": "constant", "max_amplification": 1.5}),
        ("reference_m", [6000, 8000], "backscatter"),
        ("lidar_ratio_sr", 30, "backscatter"),
        ("lidar_ratio_tolerance", 0.3, SYSTEMATIC),
        ("layer_lidar_ratios_sr", [40, 60], "backscatter"),
        ("layers", [{"bottom_m": 2400, "top_m": 3600, "lidar_ratio_sr": 30}], "backscatter"),
        ("layers_from", "other", "backscatter", {
            "layer_lidar_ratios_sr": [30],
            "/products.other": LAYERED | {"layers": [{"bottom_m": 2400, "top_m": 3600}]},
        }),
        ("window_m", 600, "backscatter"),
        ("between_layers", "clean", "backscatter", SET_LAYERS),
        ("convergence", "punctual", "backscatter"),
        given=WITH_LAYERED,
    ),
    *cases("products.layered.layers.0", clear, "layered",
        ("bottom_m", 3000, "backscatter"),
        ("top_m", 3000, "backscatter"),
        ("lidar_ratio_sr", 40, "backscatter"),
        given=WITH_LAYERED | SET_LAYERS | {"lidar_ratio_sr": 30},
    ),
    *cases("products.layered.layers.0", cloudy, "layered",
        ("kind", "single_cloud", "backscatter", WITH_LAYERED | CIRRUS_LAYER),
    ),
    *cases("products.attenuated", drifting, "attenuated",
        ("method", "klett", "backscatter"),
        ("daylight", "day", "status"),
        ("elastic", "355_analog", "attenuated_backscatter", STATED_CONSTANTS),
    ),
    *cases("products.merged", two_telescopes, "merged",
        ("near", "spare", "backscatter"),
        ("daylight", "day", "status"),
        ("far", "iterative", "backscatter"),
        ("merge_height_m", [2500, 3500], "backscatter"),
        ("merge_window_m", 800, "backscatter"),
        ("max_relative_error", 1e-3, "status"),
    ),
    *cases("products.angstrom", two_telescopes, "angstrom",
        ("daylight", "day", "status"),
        ("first", "iterative", "backscatter_angstrom"),
        ("second", "infrared", "backscatter_angstrom"),
    ),
]

# No step splits a layer.
UNSPLIT = {"angstrom_step": 5, "lidar_ratio_step_sr": 200, "depolarization_step": 1}
DETECTION = [
    *cases("clouds", cloudy, "clouds",
        ("signal", "355_analog", "optical_depth"),
        ("backscatter_per_m_sr", 2e-5, "cloud_flag"),
        ("cirrus_temperature_c", -70, "cloud_flag"),
        ("cirrus_base_m", 10000, "cloud_flag"),
    ),
    *cases("clouds", cloudy, "klett", ("screen", False, "profile_count")),
    *cases("transmittance", cloudy, "clouds",
        ("signal", "355_analog", "optical_depth"),
        ("multiple_scattering_factor", 0.7, "optical_depth"),
        ("multiple_scattering_tolerance", 0.3, "optical_depth_systematic_uncertainty"),
        ("below_m", 700, "optical_depth"),
        ("above_m", 1000, "optical_depth"),
    ),
    *cases("layers", clear, "layers",
        ("product", "klett", "backscatter"),
        ("backscatter_per_m_sr", 1e-7, "layer_top", {"backscatter_per_m_sr": 1e-5}),
        ("thickness_m", 300, "layer_top", {"thickness_m": 3000}),
        ("boundary_layer_max_m", 4000, "boundary_layer_top", {"boundary_layer_max_m": 800}),
    ),
    *cases("layers", mixed_layers, "layers",
        ("angstrom_step", 0.4, "layer_top"),
        ("lidar_ratio_step_sr", 20, "layer_top"),
        ("depolarization_step", 0.07, "layer_top"),
        given=UNSPLIT,
    ),
]

FROM_PHOTOMETER = {"/products.klett.lidar_ratio_from": ["photometer"]}
CALIBRATION = [
    *cases("calibration", drifting, "attenuated",
        ("constants", {"355": 1e12}, "attenuated_backscatter"),
        ("constant_tolerance", 0.3, "attenuated_backscatter_systematic_uncertainty", {"constants": {"355": 1e12}}),
        ("max_age_days", 0.1, "status"),
        ("smoothing_days", 0.05, "attenuated_backscatter"),
        ("jump", 1, "attenuated_backscatter"),
        ("drift_per_day", 0.5, "attenuated_backscatter_systematic_uncertainty"),
    ),
    *cases("calibration", plain, Stored("lidar_constant_355"),
        ("signals", ["355"], "lidar_constant"),
        ("max_estimate_error", 0.001, "status", {"signals": ["355"]}),
    ),
    *cases("signals.355", two_nights, Stored("overlap_355"), ("overlap", "fitted", "overlap")),
    *cases("calibration", two_nights, Stored("overlap_355"),
        ("overlap_days", 1, "overlap_nights"),
        ("overlap_lidar_ratio_sr", 80, "overlap"),
        ("overlap_lidar_ratio_tolerance_sr", 2, "overlap_uncertainty"),
        given={"/signals.355.overlap": "fitted"},
    ),
    *cases("signals.355", bowed, Stored("klett"), ("analog_days", 2, "backscatter_verdict")),
    *cases("photometer", clear, "klett",
        ("files", ["photometer/*"], "photometer_optical_depth", {"files": []}),
        ("max_gap_minutes", 720, "photometer_optical_depth"),
        ("optical_depth_tolerance", 0.03, SYSTEMATIC, FROM_PHOTOMETER),
    ),
]

AFFILIATED = {"affiliation": "Hill University"}


def person(table, format, prefix, *names):
    """`names` end the attributes that hold the name, email, affiliation, its acronym and the address."""
    name, email, affiliation, acronym, address = (prefix + ending for ending in names)
    return cases(table, plain, Exported(format),
        ("name", "Doe, Jo", name),
        ("email", "jo@example.org", email),
        ("affiliation", "Hill University", affiliation),
        ("affiliation_acronym", "HU", acronym, AFFILIATED),
        ("address", "1 Hill Road; Hillside; Italy", address),
    )


IN_EARLINET = ("", "_email", "_affiliation", "_affiliation_acronym", "_address")
IN_GEOMS = ("_NAME", "_EMAIL", "_AFFILIATION", "_AFFILIATION", "_ADDRESS")
CREDITS = [
    *cases("credits", plain, Exported("earlinet"),
        ("institution", "Hill Institute", "institution"),
        ("system", "Hill lidar", "system"),
        ("location", "Hillside, Italy", "location"),
        ("hoi_system_id", 7, "hoi_system_ID"),
        ("hoi_configuration_id", 8, "hoi_configuration_ID"),
        ("pi.phone", "+39 0000", "PI_phone"),
        ("originator.phone", "+39 0000", "Data_Originator_phone"),
        # Also for a person who leaves the affiliation to the institution.
        ("pi.affiliation_acronym", "HI", "PI_affiliation_acronym", {"institution": "Hill Institute"}),
    ),
    *cases("credits", plain, Exported("geoms"),
        ("institution_acronym", "HI", "DATA_SOURCE"),
        ("rules_of_use", "CC BY 4.0", "DATA_RULES_OF_USE"),
        ("file_version", 2, "DATA_FILE_VERSION"),
    ),
    *cases("credits", plain, Exported("netcdf"), ("acknowledgement", "Thank the Hill Institute.", "acknowledgement")),
    *cases("credits", plain, Exported("netcdf"), ("submitter.phone", "+39 0000", "publisher_phone")),
    *person("credits.pi", "earlinet", "PI", *IN_EARLINET),
    *person("credits.originator", "earlinet", "Data_Originator", *IN_EARLINET),
    *person("credits.submitter", "geoms", "DS", *IN_GEOMS),
]

PERIOD = {"start": at("00:00"), "end": at("00:30")}
OTHER_RATIO = {"/periods": [PERIOD | {"products": {"klett": {"lidar_ratio_sr": 30}}}]}
PERIODS = [
    *cases("periods.0", clear, "klett",
        ("start", at("00:20"), "backscatter", OTHER_RATIO),
        ("end", at("01:00"), "backscatter", OTHER_RATIO),
        ("exclude", True, "status", {"/periods": [PERIOD]}),
        ("measurement", "dark", "status", {"/periods": [PERIOD]}),
    ),
]

CHANGING = [*SITE, *INSTRUMENT, *PRODUCTS, *DETECTION, *CALIBRATION, *CREDITS, *PERIODS]
# No other method takes the keys that these need. In place of a result, a row names the key that the error points to.
REFUSED = [
    *cases("products.raman", clear, "raman", ("method", "klett", r"products\.raman\.raman")),
    *cases("products.merged", two_telescopes, "merged", ("method", "klett", r"products\.merged\.near")),
    *cases("products.angstrom", two_telescopes, "angstrom", ("method", "klett", r"products\.angstrom\.first")),
]
# Written for people alone.
NOTES = [
    *cases("periods.0", clear, "klett", ("comment", "Dust", "backscatter", OTHER_RATIO)),
    # These decide which files are ingested; see tests/ingest/test_sites.py.
    *cases("station", clear, "klett", ("moving", True, "backscatter"), ("names_in_files", ["Hill"], "backscatter")),
]
# These show, for each source of results, that the comparison can fail.
DEFAULTS = [
    *cases("products.klett", clear, "klett", ("lidar_ratio_sr", 50, "backscatter")),
    *cases("products.klett", plain, Stored("klett"), ("lidar_ratio_sr", 50, "backscatter")),
    *cases("credits", plain, Exported("earlinet"), ("location", "Hillside", "location")),
    *cases("credits", plain, Exported("geoms"), ("file_version", 1, "DATA_FILE_VERSION")),
    *cases("credits", plain, Exported("netcdf"), ("acknowledgement", "", "title")),
]
# fmt: on
