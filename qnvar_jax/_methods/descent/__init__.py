"""The quasi-Newton descent, which every method without constraints runs: its table, its steps and their parts."""
