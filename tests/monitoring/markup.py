"""Reading tables out of pages."""

import re
from html import unescape


def text(markup):
    return " ".join(unescape(re.sub(r"<svg.*?</svg>|<[^>]*>", " ", markup, flags=re.S)).split())


def rows(markup):
    """The text of each row's cells."""
    return [
        [text(cell) for cell in re.findall(r"<t[dh]\b.*?</t[dh]>", row, re.S)]
        for row in re.findall(r"<tr\b.*?</tr>", markup, re.S)
    ]
