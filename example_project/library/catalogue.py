"""The pages for the categories, whose files are in data/catalogue."""

import json
from typing import Any

from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render

from autocache_refs.references import ModelReferenceManager
from example_project.library.views import the_library


def _label(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _card(name: str, record: dict[str, Any]) -> dict[str, Any]:
    """The admin accepts any JSON object, so no key is relied on."""
    facts = [
        (_label(key), _text(value)) for key, value in record.items() if key not in ("name", "description")
    ]
    title, description = record.get("name", name), record.get("description", "")
    return {"title": _text(title), "description": _text(description), "facts": facts}


def category(request: HttpRequest, name: str | None = None) -> HttpResponse:
    references = ModelReferenceManager()
    names = references.list_categories()
    if name is not None and name not in names:
        raise Http404(f"No category is called {name!r}.")
    name = name or next(iter(names), "")
    records = references.fetch_category(name) or {}
    context = {
        "library": the_library(),
        "category": name,
        "label": _label(name),
        "categories": [(each, _label(each)) for each in names],
        "cards": [_card(*item) for item in records.items()],
    }
    return render(request, "library/catalogue.html", context)
