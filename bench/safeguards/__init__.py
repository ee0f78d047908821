"""What the default method's safeguards gain, and how much its tuning numbers matter."""

from bench.safeguards.command import main

__all__ = ["main"]
