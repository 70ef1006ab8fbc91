"""The terminal: results go to stdout, progress and remarks to stderr. Text is never read as markup."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

SEVERITY_STYLES = {"critical": "bold red", "warning": "yellow", "info": "cyan"}
VERDICT_STYLES = {
    "fault": "bold red",
    "bad_data": "bold magenta",
    "suspect": "bold yellow",
    "undecided": "bold cyan",
    "healthy": "bold green",
}
results = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
remarks = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def warn(text: str) -> None:
    remarks.print(f"Warning: {text}", style="yellow")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done, 0..1. Nothing is drawn unless stderr is a terminal."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns, TimeRemainingColumn(), console=remarks, transient=True, disable=not remarks.is_terminal
    ) as progress:
        task = progress.add_task(title, total=1)
        yield lambda share: progress.update(task, completed=share)
