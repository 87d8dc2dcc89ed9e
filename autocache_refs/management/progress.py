"""A progress bar that redraws itself on a terminal, and prints a few lines into a log."""

from typing import Self

from django.core.management.base import OutputWrapper

from autocache_refs.operations.warming import WarmResult

WIDTH = 30
LINES_IN_A_LOG = 5


class ProgressBar:
    def __init__(self, output: OutputWrapper, label: str, *, quiet: bool) -> None:
        self.output, self.label, self.quiet = output, label, quiet
        self.done = self.shown = 0

    def show(self, result: WarmResult) -> None:
        self.done, share = result.warmed + result.failed, result.progress or 0
        line = f"{self.label} [{'#' * int(share * WIDTH):<{WIDTH}}] {self.done}/{result.total}"
        if self.quiet or not self.done:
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
