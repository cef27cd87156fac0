"""The figures that the examples write."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from models import US_COORDINATES, Study

from skmvgam import BoostingEffectSelector, plotting
from skmvgam.inspection import ale
from skmvgam.model_selection import Comparison


@contextmanager
def figure(path: Path, size: tuple[float, float], rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """Axes that are written to ``path`` at the end of the block."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=size, layout="constrained")
    yield canvas.subplots(rows, columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)


def save_pictures(
    study: Study,
    selector: BoostingEffectSelector,
    X: pd.DataFrame,
    comparison: Comparison,
    model: str,
    folder: Path,
) -> None:
    """Show a selection, its effects on the rows ``X``, and the named model's test forecasts."""
    dist, names = comparison.forecasts[model], selector.responses_
    y = study.y
    with figure(folder / "selected_effects.png", (10, 8.5)) as ax:
        plotting.plot_selected_effects(selector, ax=ax)
    with figure(folder / "selection_curves.png", (10, 3.8), 1, 2) as axes:
        plotting.plot_boosting_path(selector, ax=axes[0])
        plotting.plot_n_effects(selector, ax=axes[1])

    rows, shown = X[:: len(X) // 5000 | 1], sorted({0, len(names) // 2 - 1, len(names) - 2})
    with figure(folder / "ale.png", (12, 9), 3, 2) as axes:
        for (left, right), feature in zip(axes, ["tod", "doy", study.weather], strict=True):
            for a, b in ((names[j], names[j + 1]) for j in shown):
                plotting.plot_ale(
                    ale(selector, rows, feature.format(y=a), ("std", a)), label=a, ax=left
                )
                effect = ale(selector, rows, feature.format(y=b), ("corr", a, b))
                plotting.plot_ale(effect, label=f"{a}, {b}", ax=right)

    riskiest = int(dist.aggregate({"Total": names}).std().argmax())
    places = US_COORDINATES if set(names) <= set(US_COORDINATES) else None
    with figure(folder / "correlation.png", (8.5, 7)) as ax:
        plotting.plot_correlation(dist, riskiest, ax=ax)
    with figure(folder / "network.png", (9, 6.5)) as ax:
        plotting.plot_network(dist, riskiest, coordinates=places, ax=ax)
    week = abs(dist.index - dist.index[riskiest]) <= pd.Timedelta(days=3)
    zone, members = list(study.macro_regions.items())[-1]
    with figure(folder / "fans.png", (10, 6), 2) as axes:
        plotting.plot_fan(dist[week], names[0], y=y, ax=axes[0])
        total = dist[week].aggregate({zone: members})
        plotting.plot_fan(total, y=y, ax=axes[1])
    with figure(folder / "calibration.png", (12, 4.5), 1, 2) as axes:
        plotting.plot_qq(y, dist, ax=axes[0])
        plotting.plot_pit(y, dist, ax=axes[1])
    with figure(folder / "scores.png", (10, 8), 2) as axes:
        plotting.plot_score_differences(comparison, baseline=model, ax=axes[0])
        plotting.plot_loss(comparison, baseline=model, window="14D", ax=axes[1])
