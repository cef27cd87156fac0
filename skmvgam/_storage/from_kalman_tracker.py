"""Release 0.2's tracker, which formats 2 and 3 may hold, to format 4's.

Its file has the states of Kalman filters and no outcome, so this cannot be exact. The latest rows
are kept as times without values. `kalman_mean` carries over the correction of the mean.
"""

import numpy as np

from skmvgam._storage import format3_settings as old
from skmvgam._storage.document import Node, new_object, new_tuple
from skmvgam._storage.kalman_filters import Filters, Positions, array_in, latest_state, rows_seen
from skmvgam._storage.kalman_mean import KalmanMean
from skmvgam._utils.arrays import TINY, Array

# The old tracker knew no stuck meter, and its file cannot say which runs are natural.
_NEVER_STUCK = 1e18
# The moves that are breaks, and the powers of recent sizes, where no training row can tell.
_LIMITS = (12.0, 7.2)
_POWERS = (0.3, 0.3, 0.3, 0.6, 0.0, 0.0, 0.0, 0.0)


def _window(line: Positions, last_time: float, d: int, n_components: int) -> Node:
    """The open rows have times, so that forecasts can be made from them, and nothing else."""
    positions = np.arange(line.end)
    times = last_time - line.step * positions[::-1]
    times[: line.first_open] = np.nan
    empty = np.full((line.end, d), np.nan)
    cells = new_object(
        "WindowCells",
        times=times,
        steps=times / line.step,
        origins=empty[:, 0],
        **dict.fromkeys(["given", "values", "means", "scores", "whitened"], empty),
    )
    ahead = new_object(
        "KnownAhead",
        components=np.zeros((line.end, d, n_components)),
        nowcasts=np.zeros((line.end, d, 0)),
        seasons=positions[:, None] % line.n_seasons,
        days=0 * positions,
    )
    return new_object(
        "Window",
        start=0,
        cells=cells,
        ahead=ahead,
        longest_gap=round(60 * line.unit),
        n_open=line.end - line.first_open,
        scales=line.scales(),
    )


def _screen(line: Positions, units: Array, finds_breaks: bool) -> Node:
    unknown = np.full(len(units), np.nan)
    never = np.full(len(units), _NEVER_STUCK)
    run_limits = new_object(
        "RunLimits",
        resting=unknown,
        at_rest=never,
        elsewhere=never,
        ceilings=unknown,
        floors=new_object("Floors", medians=unknown, settings=old.settings("FloorSettings")),
    )
    detector = new_object(
        "BreakDetector",
        checkpoints=old.checkpoints(line.short_window),
        limits=np.where(finds_breaks, _LIMITS, np.inf),
        usual_miss=1.0,
        settings=old.settings("BreakSettings"),
    )
    detectors = new_tuple([detector] * len(units))
    return new_object(
        "ErrorScreen", units=units, usual_means=unknown, run_limits=run_limits, detectors=detectors
    )


def _no_faults(line: Positions, d: int) -> Node:
    unknown = np.full(d, np.nan)
    return new_object(
        "FaultState",
        runs=new_object("Runs", values=unknown, counts=np.zeros(d)),
        passed=np.full(d, -np.inf),
        checked=line.first_open,
        breaks=new_tuple([]),
        levels=unknown,
    )


def _spread(line: Positions, spread: Node) -> Node:
    """The filters followed the sizes over their usual one, less one."""
    fields = spread["arguments"]
    filters = Filters.of(fields["follower"], line.no_cutoffs)
    sizes = np.maximum(1 + filters.blended_levels(filters.weights), 0.25)
    totals = []
    for key in old.keys_of_sizes(line.unit).values():
        source, _, cycle = key
        means = sizes.mean(axis=0) if cycle is None else sizes
        totals.append(line.totals(key, means if source == "sizes" else np.log1p(means)))
    return new_object(
        "SpreadCorrection",
        settings=old.spread_settings(),
        usual_sizes=fields["usual_size"],
        powers=np.array(_POWERS),
        scales=np.exp(latest_state(fields["offsets"])[:, 0]),
        df=fields["df"],
        start=line.first_open,
        totals=old.all_totals(totals),
    )


def _correlations(line: Positions, dependence: Node) -> Node:
    """Chance is put at the size that gives the slow mean the share that it had."""
    quick, slow = np.hsplit(latest_state(dependence["arguments"]["averages"]), 2)
    quick_share, slow_share = np.minimum(array_in(dependence, "shares"), 0.9)
    belief = np.clip(slow_share / (0.95 - quick_share), 0.01, 0.99)
    squares = (slow**2).sum() - slow.trace() ** 2 / len(slow)
    gains = array_in(dependence, "gains")[::-1]
    return new_object(
        "Correlations",
        settings=old.settings("CorrelationSettings"),
        block=line.block,
        gains=1 - (1 - gains) ** line.block,
        noise=max(float(squares * np.sqrt(1 / belief - 1)), TINY),
        quick_share=float(quick_share),
        end=line.first_open,
        means=np.array([slow, quick]),
    )


def _no_components(d: int) -> Node:
    return new_object(
        "Components",
        chosen=np.zeros(0, dtype=int),
        centres=np.zeros((d, 1)),
        limits=np.zeros((d, 1)),
        units=np.ones(d),
        by_season=None,
    )


def migrate(node: Node, has_issues: bool) -> None:
    """Rewrite a ``Tracker``, in place, as an ``ErrorTracker``."""
    fields = node["arguments"]
    line = Positions(fields["pace"]["arguments"], rows_seen(fields["mean"]))
    staleness = fields["staleness"]
    missed = array_in(staleness, "missed")
    d = len(missed)
    last_time = array_in(staleness["arguments"]["last_seen"], "times")[-1]
    mean = fields["mean"] and KalmanMean(fields["mean"], line, has_issues)
    components = mean.components() if mean else _no_components(d)

    node |= new_object(
        "ErrorTracker",
        components=components,
        screen=_screen(line, array_in(components, "units"), finds_breaks=bool(mean)),
        mean=mean and mean.correction(array_in(staleness, "growth")),
        spread=fields["spread"] and _spread(line, fields["spread"]),
        correlations=fields["dependence"] and _correlations(line, fields["dependence"]),
        usual_factors=np.ones(d),
        missed=missed,
        window=_window(line, last_time, d, mean.n_components if mean else 1),
        faults=_no_faults(line, d),
    )
