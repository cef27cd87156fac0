"""Rolling-origin validation, backtests, and comparisons of forecasters."""

from skmvgam._forecaster.data.schedule import Schedule
from skmvgam.model_selection._backtest import backtest
from skmvgam.model_selection._compare import compare
from skmvgam.model_selection._comparison import Comparison
from skmvgam.model_selection._split import RollingOriginSplit

__all__ = ["Comparison", "RollingOriginSplit", "Schedule", "backtest", "compare"]
