"""Progress on standard error, for work that turns out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.status import Status
from rich.text import Text

QUIET_SECONDS = 2.0


@contextmanager
def status(enabled: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield a function that takes the latest news.

    Short work prints nothing. Longer work gets a live line on a terminal, and a line every few
    seconds anywhere else.
    """
    began = time.monotonic()
    due = began + QUIET_SECONDS
    live: Status | None = None

    def report(news: str) -> None:
        nonlocal due, live
        now = time.monotonic()
        if not enabled or now < due:
            return
        line = Text(f"{news} ({now - began:.0f} s)")
        if live is not None:
            live.update(line)
        elif (console := Console(stderr=True)).is_terminal:
            live = console.status(line)
            live.start()
        else:
            console.print(line, soft_wrap=True)
            due = now + QUIET_SECONDS

    try:
        yield report
    finally:
        if live is not None:
            live.stop()
