"""Running generators side by side, so that what they ask for can be served together."""

from collections.abc import Generator, Sequence
from typing import Any


def in_lockstep(tasks: Sequence[Generator[Any, Any, Any]]) -> Generator[list[Any], Sequence[Any], list[Any]]:
    """Yield the requests of all unfinished tasks, always in their order, and be sent an answer for each.

    Returns what each task has returned.
    """
    found: dict[int, Any] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        asked = {}
        for index, answer in answers.items():
            try:
                asked[index] = tasks[index].send(answer)
            except StopIteration as end:
                found[index] = end.value
        if not asked:
            return [found[index] for index in range(len(tasks))]
        answers = dict(zip(asked, (yield list(asked.values())), strict=True))
