"""The features and the constants that format 3 left to the code, as the records of format 4.

These are release 0.3's, or for what it lacked, the first that there were. They never
follow a change of today's defaults.
"""

import math
from itertools import pairwise

import numpy as np

from skmvgam._storage.document import Node, new_object, new_tuple

#: The half-lives of the main cycle's seasonal means, in turns.
MAIN_CYCLE = (0, 2, 7, 28)
#: The key of a running mean: its source, its half-life and its cycle.
Key = tuple[str, float, int | None]

_FLAT = 1e-3
_SETTINGS: dict[str, dict[str, object]] = {
    "BreakSettings": {
        "cost_of_both": 0.5,
        "fewest_for_both": 12,
        "n_reweightings": 8,
        "usual_misses": 1.5,
        "unexplained": 0.2,
        "returning": 7.0,
        "widest": 10.0,
    },
    "CalibrationSettings": {
        "halflife": 21.0,
        "prior": 7.0,
        "lowest": 1.0,
        "highest": 2.0,
        "n_factors": 61,
        "largest_factor": 2.0,
    },
    "CorrelationSettings": {"most_share": 0.95, "largest_score": 6.0},
    "CovariateSettings": {
        "fast": 0.125,
        "slow": 1.0,
        "seasonal": 3.0,
        "fading": 1.0,
        "least_sd": 0.01,
        "farthest": 3.0,
        "nearest": 0.25,
        "unthinkable": 1000.0,
    },
    "FloorSettings": {"near": 0.05, "passing": 0.2, "least_error": 5.0},
    "OpeningSettings": {
        "n_passes": 14,
        "fewest_passes": 2,
        "fewest_holidays": 4,
        "reopening": 2,
        "rarely": 1 / 7,
        "false_alarm": 0.01,
    },
    "RegressionSettings": {
        "halflife": 120.0,
        "period": 15.0,
        "solves_each_origin": True,
        "first_trusted": 0,
        "pooling": 500.0,
        "least_square": 1e-9,
        "least_growth": 0.02,
        "balanced_lead": 3.0,
    },
    "SpreadSettings": {
        "slow": 14.0,
        "quick": new_tuple([0.125, 0.5, 3.0]),
        "seasonal": 7.0,
        "prior_rows": 5.0,
        "largest": 4.0,
        "least": 0.02,
        "great_change": 0.4,
        "steady_unit": 12.0,
    },
    "SummarySettings": {
        "level": 3.0,
        "present_size": 0.5,
        "usual_size": 7.0,
        "seasonal_size": 28.0,
        "spike": 2.0,
        "absurd": 40.0,
        "recurrence": 28.0,
        "quiet": 1.2,
        "least_size": 0.02,
        "least_limit": 0.3,
    },
}


def settings(kind: str, **own: object) -> Node:
    """Return a record of settings, with the fields that differ from model to model."""
    return new_object(kind, **_SETTINGS[kind] | own)


def tracker_regression() -> Node:
    return settings(
        "RegressionSettings",
        halflife=60.0,
        period=3.0,
        solves_each_origin=False,
        first_trusted=20,
    )


def spread_settings() -> Node:
    return settings("SpreadSettings", summaries=settings("SummarySettings"))


def checkpoints(short: int) -> Node:
    return new_object(
        "Checkpoints",
        stride=max(short // 6, 1),
        short=short,
        long=3 * short,
        hindsight=4 * short,
        fewest=3,
        flat=_FLAT,
    )


def term_names(chosen: list[int]) -> list[str]:
    """Return the names of a tracker's components."""
    return ["other terms", *(f"term {place}" for place in chosen)]


def level_halflives(time_unit: float) -> list[float]:
    n_longer = int(math.log(40 * time_unit / 3) / math.log(4))
    return [3.0 * 4**power for power in range(n_longer + 1)]


def _seasons(n_cycles: int) -> list[tuple[int, int]]:
    """Return the half-life and the cycle of each seasonal mean."""
    others = [(3, cycle) for cycle in range(1, n_cycles)]
    return [(halflife, 0) for halflife in MAIN_CYCLE] + others


def feature_set(scales: Node, components: list[str], nowcasts: list[str]) -> Node:
    """Return the list of the regression's columns, in their order."""
    time_unit = scales["arguments"]["time_unit"]
    level = 3 * time_unit
    halflives = level_halflives(time_unit)
    n_cycles = len(scales["arguments"]["n_seasons"]["items"])

    def bands(kind: str) -> list[Node]:
        return [new_object(kind, faster=0, slower=slower) for slower in (3, level)]

    def seasons(kind: str) -> list[Node]:
        return [new_object(kind, halflife=h, cycle=c) for h, c in _seasons(n_cycles)]

    at_origin = [
        *(new_object("Band", faster=a, slower=b) for a, b in pairwise([0, *halflives])),
        new_object("Spike", largest=20),
        new_object("LatestChange"),
        *seasons("OriginSeason"),
        *bands("BandOfOthers"),
        *(new_object("Proportion", halflife=h) for h in (0, 3, level)),
        *bands("SameDayBand"),
    ]
    at_target = [
        *seasons("TargetSeason"),
        new_object("ComponentChange", halflife=0, cycle=None),
        new_object("ComponentChange", halflife=level, cycle=None),
        new_object("ComponentChange", halflife=3, cycle=0),
        new_object("NowcastChange", halflife=0, cycle=None, slower=level),
        new_object("NowcastChange", halflife=3, cycle=0, slower=level),
    ]
    return new_object(
        "FeatureSet",
        at_origin=new_tuple(at_origin),
        at_target=new_tuple(at_target),
        components=new_tuple(components),
        nowcasts=new_tuple(nowcasts),
        baseline=halflives[-1],
        scales=scales,
        settings=settings("SummarySettings"),
    )


def keys_of_errors(time_unit: float, n_cycles: int) -> dict[str, Key]:
    """Return the key of each running mean of the errors, by its name in format 3."""
    level = 3 * time_unit
    keys: dict[str, Key] = {
        "log size": ("log sizes", 0.5 * time_unit, None),
        "quiet level": ("quiet errors", level, None),
        "level 0": ("errors", level, None),
        "deviation 0": ("sizes of errors", 7 * time_unit, None),
        "level 1": ("errors damped once", level, None),
        "deviation 1": ("sizes of errors damped once", 7 * time_unit, None),
        "latest": ("damped errors", 0, None),
        "damped level": ("damped errors", level, None),
        "present sizes": ("sizes", 0.5 * time_unit, None),
        "usual sizes": ("sizes", 7 * time_unit, None),
        "seasonal size": ("sizes of deviations", 28, 0),
        "origins": ("features", 0, None),
        "latest position": ("positions", 0, None),
        "latest noise": ("inflation", 0, None),
    }
    for old, source in (("guides", "components"), ("signs", "nowcasts")):
        keys[f"latest {old}"] = (source, 0, None)
        keys[f"level {old}"] = (source, level, None)
        keys[f"seasonal {old}"] = (source, 3, 0)
    for halflife in level_halflives(time_unit):
        keys[f"recent {halflife:g}"] = ("damped errors", halflife, None)
    for number, halflife in enumerate([0, 3, level]):
        keys[f"slope {number}"] = ("products with size", halflife, None)
    for turns, cycle in _seasons(n_cycles):
        keys[f"cycle {cycle}, {turns}"] = ("deviations", turns, cycle)
    return keys


def keys_of_sizes(time_unit: float) -> dict[str, Key]:
    """As `keys_of_errors`, for a tracker's spread."""
    return {
        "log size": ("log sizes", 0.5 * time_unit, None),
        "typical": ("sound log sizes", 3 * time_unit, None),
        "slow": ("sizes", 14 * time_unit, None),
        "quick 0.125": ("sizes", 0.125 * time_unit, None),
        "quick 0.5": ("sizes", 0.5 * time_unit, None),
        "quick 3.0": ("sizes", 3 * time_unit, None),
        "seasonal": ("sizes", 7, 0),
    }


def keys_of_covariates(time_unit: float) -> dict[str, Key]:
    """As `keys_of_errors`, for a forecaster's covariates."""
    return {
        "seasonal": ("anomalies", 3, 0),
        "latest": ("anomalies", 0, None),
        "departure": ("departures", 0, None),
        "seen at": ("positions", 0, None),
        "__fast": ("values and sds", 0.125 * time_unit, None),
        "__slow": ("values and sds", time_unit, None),
    }


def _for_the_screen(totals: list[tuple[Key, Node]]) -> list[tuple[Key, Node]]:
    """Start those that it lacked. The half-life of the log sizes was half a time unit."""
    added: list[tuple[Key, Node]] = []
    for (source, halflife, _), node in totals:
        if source != "log sizes":
            continue
        zeros = np.zeros_like(node["arguments"]["weights"]["values"])
        time_unit = 2 * halflife
        for key in [
            ("far errors", 0, None),
            ("first far errors", 28 * time_unit, None),
            ("unscreened errors", 0, None),
            ("unscreened errors", halflife, None),
        ]:
            added.append((key, new_object("Totals", means=zeros, weights=zeros)))
        added.append(
            (
                ("log jumps", 7 * time_unit, None),
                new_object("Totals", means=zeros, weights=zeros + 7 * time_unit),
            )
        )
    return added


def all_totals(totals: list[tuple[Key, Node]]) -> Node:
    items = [
        [new_object("Average", source=source, halflife=halflife, cycle=cycle), node]
        for (source, halflife, cycle), node in totals + _for_the_screen(totals)
    ]
    return {"type": "dict", "items": items}
