"""Rolling-origin validation, backtests, and comparisons of forecasters."""

from skmvgam.model_selection._backtest import backtest
from skmvgam.model_selection._compare import Comparison, compare
from skmvgam.model_selection._split import RollingOriginSplit

__all__ = ["Comparison", "RollingOriginSplit", "backtest", "compare"]
