"""The compiled loops that drive the state machine with a JAX objective."""
