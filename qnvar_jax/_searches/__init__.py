"""Outer searches, which make many local runs: for the global minimum in a box, and over a grid."""
