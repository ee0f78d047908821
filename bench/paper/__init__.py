"""The tables and figures of Li, Xie and Zhang (arXiv 2504.02832), made again."""

from bench.paper.command import main

__all__ = ["main"]
