"""Progress on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

QUIET_SECONDS = 2.0


@contextmanager
def status(enabled: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield a function that takes the latest news.

    Short work prints nothing. Longer work gets a live line on a terminal, and a line now and
    then anywhere else.
    """
    began = time.monotonic()
    due = began + QUIET_SECONDS
    live: Live | None = None
    spinner = Spinner("dots")

    def report(news: str) -> None:
        nonlocal due, live
        now = time.monotonic()
        if not enabled or now < due:
            return
        line = Text(f"{news} ({now - began:.0f} s)")
        spinner.update(text=line)
        if live is not None:
            return
        if (console := Console(stderr=True)).is_terminal:
            # Results that go to a file must not be drawn into the terminal above the line.
            live = Live(
                spinner, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
            )
            live.start()
        else:
            console.print(line, soft_wrap=True)
            due = now + min(max(QUIET_SECONDS, (now - began) / 5), 15 * QUIET_SECONDS)

    try:
        yield report
    finally:
        if live is not None:
            live.stop()
