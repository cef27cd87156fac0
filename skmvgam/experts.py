"""Pretrained models, as experts for a `~skmvgam.Forecaster` to pool with its own."""

from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._forecaster.experts.own import Expert
from skmvgam._input.time.long import owner_of
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

__all__ = ["Chronos2"]


@cache
def _pipeline(model: str, device: str | None) -> Any:
    try:
        from chronos import Chronos2Pipeline
    except ImportError as error:
        raise ImportError('Chronos2 needs the extra "pretrained", which has torch.') from error
    return Chronos2Pipeline.from_pretrained(model, device_map=device or "cpu")


def _columns(frame: pd.DataFrame, names: list[str]) -> dict[str, Array]:
    """A factor is given as text."""
    return {
        name: column.to_numpy(np.float32)
        if column.dtype.kind == "f"
        else column.astype(object).fillna("").to_numpy(str)
        for name, column in frame.filter(names).items()
    }


@stored("Chronos2", estimator=True)
class Chronos2(Expert):
    """Amazon's pretrained Chronos-2 (Ansari et al., 2025). It needs the extra ``pretrained``.

    Series that share all their covariates are forecast together, and any others one by one. A
    stored forecaster holds these arguments, and none of the model's weights.

    Parameters
    ----------
    model : str, default="amazon/chronos-2"
        A name on the Hugging Face hub, or a folder.
    device : str, default=None
        Where torch runs it, such as ``"cuda"``; by default on the CPU.
    context : int, default=2048
        How many of the latest rows it reads.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.experts import Chronos2
    >>> Forecaster("36h", experts=["auto", Chronos2()])
    Forecaster(experts=['auto', Chronos2()], horizon='36h')
    """

    def __init__(
        self, model: str = "amazon/chronos-2", *, device: str | None = None, context: int = 2048
    ) -> None:
        self.model = model
        self.device = device
        self.context = context

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: pd.DataFrame, y: pd.DataFrame) -> Self:
        """Load the model, so that a failure to do so shows once. Nothing is learnt."""
        _pipeline(str(self.model), self.device)
        return self

    def predict_quantiles(
        self, X: pd.DataFrame, y: pd.DataFrame, X_future: pd.DataFrame, levels: Array
    ) -> Array:
        """Forecast the rows after one origin, as in `~skmvgam.extend.Expert`."""
        series = list(y)
        owners = {name: owner_of(name, series) for name in X}
        groups = [[name] for name in series] if any(owners.values()) else [series]
        pipeline = _pipeline(str(self.model), self.device)
        parts = []
        for group in groups:
            own = [name for name, owner in owners.items() if owner in (None, *group)]
            task = {
                "target": y[group].to_numpy(np.float32).T.copy(),
                "past_covariates": _columns(X, own),
                "future_covariates": _columns(X_future, own),
            }
            # The tasks of one call must have the same covariates.
            (quantiles,), _ = pipeline.predict_quantiles(
                [task], prediction_length=len(X_future), quantile_levels=levels.tolist()
            )
            parts.append(quantiles.float().cpu().numpy())
        return np.concatenate(parts).T
