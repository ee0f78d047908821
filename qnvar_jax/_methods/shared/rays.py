"""How far a search goes along a ray, where each move is three times the last."""

RAY_MOVES = 40  # Enough to go 1e19 times as far as the first.
LEAP_MOVES = 2  # Before the scales are known, a ray goes only 13 probes far.
