"""The parts that only the descent has. Each owns its state and its policy numbers, and knows nothing of the phases."""
