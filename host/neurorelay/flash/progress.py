"""How flashing reports its way."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, its bytes done and its bytes in all."""


def silent(stage: str, done: int, total: int) -> None:
    pass
