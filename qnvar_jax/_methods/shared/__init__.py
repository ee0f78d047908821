"""The parts that the descent, fits and the constrained machine have in common. They know nothing of the phases."""
