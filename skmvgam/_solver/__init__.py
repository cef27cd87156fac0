"""The engine: one penalised Newton solver, and one smoothing loop. Arrays only."""
