"""Global searches and searches over a grid, against peers."""

from bench.search.command import main

__all__ = ["main"]
