"""The state machine that every method plugs into and every front end drives."""
