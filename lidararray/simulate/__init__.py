"""Known atmospheres to raw signals, with the truth."""

from .air import Air
from .lidar import RECEIVERS, Lidar, Receiver
from .schedule import Session, daily
from .showcase import showcase, simulate
from .simulation import Simulation
from .sky import Layer, boundary_layer, cirrus, dust, fog, rain, smoke, water_cloud
from .varying import Broken, Drift, Ramp, Seasons, Wander
from .weather import Weather

__all__ = [
    "RECEIVERS",
    "Air",
    "Broken",
    "Drift",
    "Layer",
    "Lidar",
    "Ramp",
    "Receiver",
    "Seasons",
    "Session",
    "Simulation",
    "Wander",
    "Weather",
    "boundary_layer",
    "cirrus",
    "daily",
    "dust",
    "fog",
    "rain",
    "showcase",
    "simulate",
    "smoke",
    "water_cloud",
]
