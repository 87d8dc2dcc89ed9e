"""A progress bar that redraws itself on a terminal, and prints a few lines into a log."""

from typing import Self

from django.core.management.base import OutputWrapper

WIDTH = 30
LINES_IN_A_LOG = 5


class ProgressBar:
    def __init__(self, output: OutputWrapper, label: str, total: int, *, quiet: bool) -> None:
        self.output, self.label, self.total, self.quiet = output, label, total, quiet
        self.done = self.shown = 0

    def advance(self, amount: int) -> None:
        self.done += amount
        share = min(self.done / max(self.total, 1), 1)
        line = f"{self.label} [{'#' * int(share * WIDTH):<{WIDTH}}] {self.done}/{self.total}"
        if self.quiet:
            return
        if self.output.isatty():
            self.output.write(f"\r{line}", ending="")
            self.output.flush()
        elif int(share * LINES_IN_A_LOG) > self.shown:
            self.shown = int(share * LINES_IN_A_LOG)
            self.output.write(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.done and not self.quiet and self.output.isatty():
            self.output.write("")
