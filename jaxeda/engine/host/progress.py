"""Progress on standard error: a bar in a terminal, and occasional lines in a log."""

import contextlib
import time
from collections.abc import Callable, Iterator

Report = Callable[[float], None]

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Report]:
    """Yields a function to call with the share of the work that is done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
    with Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=1)

        def report(share: float) -> None:
            nonlocal next_line
            bar.update(task, completed=share)
            if not (console.is_terminal or console.is_jupyter) and time.monotonic() > next_line:
                next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
                console.print(f"{description}: {share:.0%}", markup=False, highlight=False)

        yield report
        bar.update(task, completed=1)
