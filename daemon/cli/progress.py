"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from thetamle.daemon.cli import signals


@contextmanager
def progress_bar(
    shown: bool = True, transient: bool = False
) -> Iterator[Callable[[str, float], None]]:
    """Yields a function that takes a label and the share that is done."""
    if not shown:
        yield lambda label, share: None
        return
    console = Console(stderr=True, soft_wrap=True)
    label = TextColumn("{task.description}", markup=False)
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), label
    same_screen = sys.stdout.isatty()
    with Progress(
        *columns, console=console, transient=transient, redirect_stdout=same_screen
    ) as bar:
        signals.before_exit(lambda: console.show_cursor(True))
        task = bar.add_task("", total=1)
        yield lambda label, share: bar.update(task, description=label, completed=share)
        bar.update(task, description="")
