"""Raw profiles, as the readers give them."""

from .entry import Variable
from .flags import Measurement

POLARIZATIONS = ("total", "parallel", "cross", "unknown")
DETECTIONS = (
    "analog",
    "counting",
    "analog_squared",
    "counting_squared",
    "overflow",
    "power_meter",
    "background_corrected",
    "range_corrected",
    "calibrated",
    "volume_depolarization",
)

TABLE: dict[str, Variable] = {
    "raw_signal": Variable(
        "signal as recorded",
        comment="Sums over the shots if detection is analog or counting. Analog volts are "
        "raw_signal / shots * input_range / 2**adc_bits. A channel ends after its number of bins",
    ),
    "raw_uncertainty": Variable("random uncertainty (1 sigma) of the signal as recorded"),
    "measurement": Variable("what the profile looked at", dtype="int8", flags=Measurement),
    "voltage": Variable("detector voltage", "V"),
    "input_range": Variable("input range (analog) or discriminator level (counting)", "V"),
    "surface_pressure": Variable("air pressure at the instrument", "Pa", "surface_air_pressure"),
    "surface_temperature": Variable("air temperature at the instrument", "K", "air_temperature"),
    "instrument_cloud_base": Variable("cloud base above the instrument, by its own software", "m"),
    "instrument_vertical_visibility": Variable("vertical visibility, by the instrument's own software", "m"),
    "channel": Variable("the recorder's id of the channel", dtype="str"),
    "wavelength": Variable("detected wavelength, as recorded", "nm", "radiation_wavelength", "float64"),
    "emitted_wavelength": Variable("emitted wavelength", "nm", dtype="float64"),
    "polarization": Variable(f"detected polarization: {', '.join(POLARIZATIONS)}", dtype="str"),
    "detection": Variable(f"what raw_signal holds: {', '.join(DETECTIONS)}", dtype="str"),
    "bin_width": Variable("length of a bin along the beam", "m", dtype="float64"),
    "bins": Variable("number of recorded bins", "1", dtype="int32"),
    "zero_bin": Variable(
        "position of range zero, as the file states it",
        "1",
        dtype="float64",
        comment="Bin i, counted from 0, is centred at (i + 0.5 - zero_bin) bin widths",
    ),
    "bin_shift": Variable("delay of the channel in the recorder's own bins, as it reports it", "1", dtype="float64"),
    "adc_bits": Variable("bits of the analog converter", "1", dtype="int32"),
    "dead_time_ns": Variable("dead time of the counter, as the file states it", "ns", dtype="float64"),
    "full_overlap": Variable("range from which the overlap is complete or corrected", "m", dtype="float64"),
    "telescope": Variable("near, far, or empty if the file does not say", dtype="str"),
    "stated_gain_ratio": Variable("gain of a cross channel over its partner's, if calibrated", "1", dtype="float64"),
    "crosstalk_g": Variable("cross-talk parameter G", "1", dtype="float64"),
    "crosstalk_h": Variable("cross-talk parameter H", "1", dtype="float64"),
}
