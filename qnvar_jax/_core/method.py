"""What a method must provide to plug into the state machine."""

import abc
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.settings import Settings


class Point(NamedTuple):
    """A flat point and its value."""

    x: Array
    value: Array


class Request(NamedTuple):
    """Points to evaluate, one a row. Rows that are not ``wanted`` are padding, and their values are ignored."""

    points: Array
    wanted: Array


class Method(abc.ABC):
    @abc.abstractmethod
    def num_probes(self, size: int) -> int: ...
    @abc.abstractmethod
    def init(self, x: Array, settings: Settings) -> Any: ...
