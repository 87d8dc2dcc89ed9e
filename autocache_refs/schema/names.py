"""Finding the names of tables and functions in SQL."""

import re
from collections.abc import Iterable

_words = re.compile(r"\w+").findall
_is_word = re.compile(r"\w+").fullmatch


class Names:
    """Finds any of many names in SQL, in a time that does not depend on how many they are."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = frozenset(names)
        # A name that was cut to 63 bytes may also have lost three of a character that did not fit.
        self._odd = [name for name in self.all if not _is_word(name) or len(name.encode()) >= 60]

    def mentioned_in(self, sql: str) -> set[str]:
        if not self.all:
            return set()
        text = sql.lower()
        unquoted = text.replace('""', '"').replace("``", "`") if self._odd else text
        return {*self.all.intersection(_words(text)), *(name for name in self._odd if name in unquoted)}
