"""The engine: one penalised Newton solver, one smoothing loop, and boosting. Arrays only."""
