"""Starts solved per second in a batch, against peers."""

from bench.throughput.command import main

__all__ = ["main"]
