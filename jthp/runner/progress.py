"""What a run shows on stderr while it works."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_LOG_SECONDS = 10
_PATIENCE_SECONDS = 1.0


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
        self._text = ""
        self._timer: threading.Timer | None = None
        self._waits = False
        self._has_said_compiling = False

    def say(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)

    @contextmanager
    def bar(self) -> Iterator[None]:
        self._began = self._first = None
        self._text = ""
        with ExitStack() as stack:
            if (self._console.is_terminal or self._console.is_jupyter) and not self._console.quiet:
                text = TextColumn("{task.description}", markup=False)
                columns = BarColumn(), TaskProgressColumn(), text
                bar = Progress(*columns, console=self._console, transient=True)
                bar.add_task("preparing", total=1)
                self._bar = stack.enter_context(bar)
            try:
                yield
            finally:
                self.compiling(False)
                self._bar = None

    def _describe(self) -> None:
        if bar := self._bar:
            text = ", ".join(filter(None, [self._text, "compiling" * self._waits]))
            bar.update(bar.task_ids[0], description=text or "preparing")

    def _show_wait(self) -> None:
        self._waits = True
        self._describe()
        if not (self._bar or self._has_said_compiling):
            self._has_said_compiling = True
            self.say("Compiling.")

    def compiling(self, active: bool) -> None:
        """Note whether something is being compiled. That is shown once it has taken a second."""
        if active and not self._timer and not self._console.quiet:
            self._timer = threading.Timer(_PATIENCE_SECONDS, self._show_wait)
            self._timer.daemon = True
            self._timer.start()
        elif self._timer and not active:
            self._timer.cancel()
            self._timer = None
            self._waits = False

    def advance(self, share: float, text: str) -> None:
        """Show the progress. The time left follows from the pace since the first results."""
        now = time.monotonic()
        self._first = share if self._first is None else self._first
        if self._began is None:
            self._began = (now, share) if share > self._first else None
        elif share > self._began[1] and now > self._began[0] + 0.5:
            pace = (now - self._began[0]) / (share - self._began[1])
            text += f", {_clock(min(pace * (1 - share), 1e9))} left"
        self._text = text
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=share)
            self._describe()
        elif now - self._logged > _LOG_SECONDS:
            self._logged = now
            self.say(f"{share:4.0%}  {text}{', compiling' * self._waits}")
