"""Noticing mail and tasks, which a hit would not send."""

import functools
from contextlib import suppress
from importlib import import_module
from typing import Any

from django.core.mail import EmailMessage

from autocache_refs.entries.recording import Refusal, recording


def _refuse(reason: str) -> None:
    if (active := recording.get()) is not None:
        active.refuse(Refusal(reason))


def _watching(method: Any) -> Any:
    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        _refuse("it sent mail")
        return method(*args, **kwargs)

    return call


def _on_task(**kwargs: Any) -> None:
    _refuse("it enqueued a task")


@functools.cache
def watch_effects() -> None:
    # A backend that is handed messages directly, as by `send_mass_mail`, asks each for one of the last two.
    for name in ("send", "message", "recipients"):
        setattr(EmailMessage, name, _watching(getattr(EmailMessage, name)))
    with suppress(ImportError):  # new in Django 6.0
        import_module("django.tasks.signals").task_enqueued.connect(_on_task)
