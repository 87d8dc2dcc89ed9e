"""A template context with nothing in it but what is given."""

import sys
from collections.abc import Iterator
from copy import copy
from types import FrameType
from typing import Any

from django.template.base import Node, Template
from django.template.context import RenderContext
from django.template.loader_tags import BLOCK_CONTEXT_KEY, BlockContext


class _RequestForUrls:
    """All that {% url %} wants of a request."""

    def __init__(self, current_app: str) -> None:
        self.current_app = current_app

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"There is no request.{name} inside {{% autocache %}}. Name what the fragment needs in its tag."
        )


def current_app(context: Any) -> str | None:
    request = getattr(context, "request", None)
    namespace = getattr(getattr(request, "resolver_match", None), "namespace", None)
    return getattr(request, "current_app", namespace) or None


def isolated(context: Any, values: dict[str, Any]) -> Any:
    inner = context.new(values)
    vars(inner).pop("request", None)
    if app := current_app(context):
        inner.request = _RequestForUrls(app)
    # Tags such as {% cycle %} keep their state here.
    inner.render_context = RenderContext()
    inner.render_context.template = context.render_context.template
    if (blocks := context.render_context.get(BLOCK_CONTEXT_KEY)) is not None:
        own = inner.render_context[BLOCK_CONTEXT_KEY] = BlockContext()
        own.blocks.update((name, copy(nodes)) for name, nodes in blocks.blocks.items())
    return inner


def overriding_templates(context: Any, names: list[str]) -> Iterator[tuple[str, str | None]]:
    """Where the content of these blocks, and of any block within that, may come from."""
    if names and (blocks := context.render_context.get(BLOCK_CONTEXT_KEY)) is not None:
        for name, nodes in blocks.blocks.items():
            for node in nodes:
                # A template made from a string has no name to go by.
                yield name, node.origin.template_name or source_of(node.nodelist)


def source_of(nodes: Any) -> str:
    return repr([getattr(node.token, "contents", "") for node in nodes.get_nodes_by_type(Node)])


def remaining_tokens(parser: Any) -> list[tuple[int, str]]:
    return [(token.token_type.value, token.contents) for token in reversed(parser.tokens)]


def source_being_compiled() -> str | None:
    """For a tag's compilation function. The parser has only the tokens that are still to come."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not Template.compile_nodelist.__code__:
        frame = frame.f_back
    return None if frame is None else str(frame.f_locals["self"].source)
