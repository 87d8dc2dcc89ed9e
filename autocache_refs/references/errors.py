"""What can go wrong with a category."""


class SourceError(Exception):
    """A file or a server could not supply a category."""


class InvalidData(SourceError, ValueError):
    """A name, a record or a file is not acceptable."""


class Unrecognised(InvalidData):
    """Nothing shows that a file was meant to hold records, or the library that could tell is missing."""


class ReadOnlyBackend(RuntimeError):
    """A write was sent to a backend that takes none."""


def at_line(origin: str, line: int, cause: object, kind: type[InvalidData] = InvalidData) -> InvalidData:
    return kind(f"{origin}, line {line}: {cause}")


def quoted(value: object) -> str:
    """A user's value for a message: short, and without control characters."""
    text = repr(value[:80] if isinstance(value, str) else value)
    return text if len(text) <= 70 else f"{text[:67]}..."
