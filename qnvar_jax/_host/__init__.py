"""What only a run on the host does, where evaluations are dear: its opening, spare points and its log."""
