"""What a run shows on stderr while it works."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_LOG_SECONDS = 10


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


class Display:
    """A bar in a terminal, a line now and then in a log, or nothing."""

    def __init__(self, visible: bool) -> None:
        self._console = Console(
            stderr=True, quiet=not visible, highlight=False, markup=False, emoji=False
        )
        self._bar: Progress | None = None
        self._began: tuple[float, float] | None = None
        self._first: float | None = None
        self._logged = time.monotonic()

    def say(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)

    @contextmanager
    def bar(self) -> Iterator[None]:
        self._began = self._first = None
        if not (self._console.is_terminal or self._console.is_jupyter) or self._console.quiet:
            yield
            return
        columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=self._console, transient=True) as self._bar:
            self._bar.add_task("preparing", total=1)
            yield
        self._bar = None

    def advance(self, share: float, text: str) -> None:
        """Show the progress. The time left follows from the pace since the first results."""
        now = time.monotonic()
        self._first = share if self._first is None else self._first
        if self._began is None:
            self._began = (now, share) if share > self._first else None
        elif share > self._began[1] and now > self._began[0] + 0.5:
            pace = (now - self._began[0]) / (share - self._began[1])
            text += f", {_clock(min(pace * (1 - share), 1e9))} left"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=share, description=text)
        elif now - self._logged > _LOG_SECONDS:
            self._logged = now
            self.say(f"{share:4.0%}  {text}")
