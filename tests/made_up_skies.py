"""Random atmospheres of named kinds, and the photon counts of a plain Raman lidar under them."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from lidararray.atmosphere import molecular

BINS_A_CELL = 4
LINES = {354.7: 386.7, 532.1: 607.4}
KINDS = ("layers", "uniform layers", "varying layers", "steps", "hidden steps", "clean", "weak", "cirrus", "dense")


def particles(kind, height, random):
    """Backscatter and lidar ratio at 355 nm. Nothing but cirrus lies above 7 km."""

    def ripple(length):
        noise = gaussian_filter1d(random.normal(size=height.size), length / (height[1] - height[0]))
        return noise / noise.std()

    def slab(base, top, edge):
        return expit((height - base) / edge) * expit((top - height) / edge)

    if kind in ("steps", "hidden steps"):
        # Touching layers whose lidar ratios alternate; in "hidden steps" backscatter gives no sign of it.
        edges = np.cumsum(random.uniform(700, 1600, 4))
        layer = np.searchsorted(edges, height)
        levels = random.uniform(1e-6, 4e-6, 4) if kind == "steps" else np.full(4, random.uniform(1e-6, 3e-6))
        ratios = np.roll([25.0, 80.0, 35.0, 70.0], random.integers(4))
        return np.append(levels, 0)[layer], np.append(ratios, 50)[layer]
    top = random.uniform(900, 2200)
    parts = [random.uniform(1e-6, 5e-6) * slab(-1000, top, random.uniform(15, 120))]
    parts.append(random.uniform(0, 4e-7) * slab(top, 6000, 200))
    for base in random.uniform(2200, 5200, random.integers(1, 4)):
        parts.append(random.uniform(3e-7, 3e-6) * slab(base, base + random.uniform(200, 1400), random.uniform(20, 150)))
    variation = {"uniform layers": 0, "varying layers": 0.12}.get(kind, 0.04)
    ratios = [random.uniform(25, 85) * (1 + variation * ripple(300)) for _ in parts]
    parts = [part * np.exp(0.1 * ripple(120)) * {"clean": 0.03, "dense": 3}.get(kind, 1) for part in parts]
    if kind == "cirrus":
        base = random.uniform(10500, 11500)
        parts.append(random.uniform(2e-6, 1e-5) * slab(base, base + 1200, 50) * np.exp(0.4 * ripple(100)))
        ratios.append(np.full(height.size, random.uniform(18, 30)))
    backscatter = np.sum(parts, axis=0) + 1e-20
    return backscatter, (np.sum(np.multiply(parts, ratios), axis=0) + 5e-19) / backscatter


def observe(kind, count, seed, *, wavelength=354.7, step=60.0, top=15000.0, overlap=None, photons=None):
    """`count` skies, each seen once: elastic signal, Raman signal, air and truth. The Ångström exponent is 1.

    `photons` is the Raman count in 60 m at 5 km in air without particles; by default each sky draws its own.
    """
    random = np.random.default_rng(seed)
    height = np.arange(0.5, round(top / step) * BINS_A_CELL) * step / BINS_A_CELL
    fine = molecular(height, wavelength, raman_wavelength=LINES[wavelength])
    backscatter, ratio = np.swapaxes([particles(kind, height, random) for _ in range(count)], 0, 1)
    backscatter = backscatter * 354.7 / wavelength
    extinction = backscatter * ratio

    def depth(values):
        return (np.cumsum(values, axis=-1) - values / 2) * step / BINS_A_CELL

    def cells(values):
        return values.reshape(*values.shape[:-1], -1, BINS_A_CELL).mean(axis=-1)

    def labelled(**variables):
        arrays = {name: (("time", "altitude"), values) for name, values in variables.items()}
        return xr.Dataset(arrays, {"altitude": cells(height)})

    def signal(clear, factor, level, line):
        gain = level * step / 60 / BINS_A_CELL / np.interp(5000, height, clear / height**2)
        sky = 0.05 * level * step / 60 / BINS_A_CELL
        counts = random.poisson(gain * clear * factor * (overlap(height) if overlap else 1) / height**2 + sky)
        return labelled(
            signal=cells((counts - sky) * height**2 / gain),
            signal_uncertainty=np.sqrt(cells(counts * height**4) / BINS_A_CELL) / gain,
        ).assign_attrs(wavelength=line, station_altitude=0.0, full_overlap_altitude=300.0)

    level = photons or 10 ** random.uniform(*((2.3, 3) if kind == "weak" else (3.3, 5)), (count, 1))
    out, back = depth(fine.molecular_extinction.values), depth(fine.molecular_extinction_raman.values)
    air = fine.molecular_backscatter.values
    elastic = signal(
        air * np.exp(-2 * out),
        (1 + backscatter / air) * np.exp(-2 * depth(extinction)),
        level * 10 ** random.uniform(0, 1, (count, 1)),
        wavelength,
    )
    path = 1 + wavelength / LINES[wavelength]
    raman = signal(air * np.exp(-out - back), np.exp(-path * depth(extinction)), level, LINES[wavelength])
    truth = labelled(extinction=cells(extinction), backscatter=cells(backscatter))
    return elastic, raman, molecular(cells(height), wavelength, raman_wavelength=LINES[wavelength]), truth
