"""The methods: which points to evaluate next, and what to learn from their values."""
