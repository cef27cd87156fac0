"""Give a forecaster of format 3 a pool of its additive model alone, and an empty record."""

import numpy as np

from skmvgam._storage.document import Node, new_object, new_tuple

# In time units, as format 4 first had them.
_HALFLIVES = (60.0, 3.0)


def _pool(model: Node, scales: Node, d: int) -> Node:
    fields = model["arguments"]
    time_unit = scales["arguments"]["time_unit"]
    reach = fields["centre"]["arguments"]["corrector"]["arguments"]["knots"]["values"][-1]
    longest = int(min(fields["n_leads"], reach))
    spacing = max((5**0.5 - 1) / 2 * min(max(time_unit, longest / 8), longest), 1.0)
    n_leads = min(max(round(spacing), 12), longest)
    weighting = new_object(
        "WeightSettings",
        halflives=new_tuple(time_unit * each for each in _HALFLIVES),
        usual_errors=np.full(d, np.nan),
        longest_lead=longest,
        n_knots=1,
        powers=new_tuple([1.0, 1.0]),
        of_all_series=0.0,
        of_all_leads=0.0,
        least=0.0,
    )
    return new_object(
        "Pool",
        members=new_tuple([]),
        owners=new_tuple(["additive"]),
        names=new_tuple(["additive"]),
        schedule=new_object(
            "TrialSchedule", spacing=spacing, n_leads=n_leads, longest=longest, waits=False
        ),
        weighting=weighting,
        calibration=fields["calibration"],
        context=max(scales["arguments"]["n_seasons"]["items"]),
        usual_effects=np.full((2, d), np.nan),
        effects_by_season=np.zeros((1, d)),
        memory=1,
    )


def _record(end: int, d: int) -> Node:
    """Its trials begin at the position ``end``."""
    sums = new_object(
        "RecordSums", end=end, losses=np.zeros((2, 1, d, 5, 1)), calibration=np.zeros((1, d, 2))
    )
    scores = new_object(
        "TrialScores",
        losses=np.zeros((0, d, 5, 1)),
        calibration=np.zeros((0, d, 2)),
        results=np.zeros((0, d, 6)),
    )
    return new_object("ExpertRecord", sums=sums, scores=scores, end=end)


def add_to(model: Node, state: Node, scales: Node) -> None:
    """Both nodes are otherwise of format 4."""
    rows = state["arguments"]["rows"]["arguments"]
    d, c = (rows[name]["values"].shape[1] for name in ("outcomes", "covariates"))
    model["arguments"]["pool"] = pool = _pool(model, scales, d)

    n_rows = pool["arguments"]["context"]
    effects = new_object("Average", source="effects", halflife=1, cycle=None)
    no_totals = new_object("Totals", means=np.zeros((1, d)), weights=np.zeros((1, d)))
    daily = new_object(
        "DailyTotals",
        last=0,
        results=np.zeros((0, d, 6)),
        n_outcomes=np.zeros((0, d)),
        n_odd=np.zeros((0, c, 2)),
    )
    state["arguments"]["pool"] = new_object(
        "PoolState",
        outcomes=np.full((n_rows, d), np.nan),
        is_event=np.zeros((n_rows, d), dtype=bool),
        covariates=np.full((n_rows, c), np.nan),
        totals={"type": "dict", "items": [[effects, no_totals]]},
        record=_record(state["arguments"]["faults"]["arguments"]["checked"], d),
        daily=daily,
    )
