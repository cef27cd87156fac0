"""Real and simulated demand, and simulated wind and solar power."""

from skmvgam.datasets._net_demand import make_net_demand
from skmvgam.datasets._nyiso_load import fetch_nyiso_load
from skmvgam.datasets._renewables import make_renewables
from skmvgam.datasets._us_demand import fetch_us_demand

__all__ = ["fetch_nyiso_load", "fetch_us_demand", "make_net_demand", "make_renewables"]
