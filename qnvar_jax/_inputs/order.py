"""The order in which the user wrote the keys of a start. JAX sorts them."""

from collections.abc import Iterator, Sequence
from typing import Any


class Order:
    """The paths of some keys, joined by dots. It only affects displays, so all are equal and change no structure."""

    def __init__(self, paths: tuple[str, ...] = ()) -> None:
        self._paths = paths

    @classmethod
    def of(cls, start: Any) -> "Order":
        return cls(tuple(_paths(start, "")) if isinstance(start, dict) else ())

    def places(self, names: Sequence[str]) -> list[int]:
        """Return the indices of some names of entries, in this order."""

        def rank(place: int) -> int:
            is_under = (f"{names[place]}.".startswith((f"{path}.", f"{path}[")) for path in self._paths)
            return next((index for index, holds in enumerate(is_under) if holds), 0)

        return sorted(range(len(names)), key=rank)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Order)

    def __hash__(self) -> int:
        return 0


def _paths(tree: dict[Any, Any], prefix: str) -> Iterator[str]:
    for key, each in tree.items():
        yield from _paths(each, f"{prefix}{key}.") if isinstance(each, dict) else [f"{prefix}{key}"]
