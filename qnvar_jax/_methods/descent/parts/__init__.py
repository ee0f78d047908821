"""The parts of a descent. Each owns its state and its policy numbers, and knows nothing of the phases."""
