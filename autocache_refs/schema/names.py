"""Finding the names of tables and functions in SQL."""

import re
from collections.abc import Iterable
from functools import partial

# PostgreSQL ignores all but 63 bytes of a name, and up to three more of a character that does not fit.
_SURE_BYTES = 60

_words = re.compile(r"\w+").findall
_is_word = re.compile(r"\w+").fullmatch
_unescaped = partial(re.compile(r"""(["`%])\1+""").sub, r"\1")


class Names:
    """Finds any of many names in SQL, in a time that does not depend on how many of them are plain."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = frozenset(names)
        self._odd = {
            name: _unescaped(name).encode()[:_SURE_BYTES].decode(errors="ignore").casefold()
            for name in self.all
            if not _is_word(name) or name != name.casefold() or len(name.encode()) >= _SURE_BYTES
        }

    def mentioned_in(self, sql: str) -> set[str]:
        """It may find too many."""
        if not self.all:
            return set()
        found = set(self.all.intersection(_words(sql.lower())))
        if self._odd:
            text = _unescaped(sql.casefold())
            found.update(name for name, part in self._odd.items() if part in text)
        return found
