"""The front ends: ways to drive the state machine."""
