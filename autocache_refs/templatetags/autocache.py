"""{% autocache book staff=user.is_staff timeout=600 %} ... {% endautocache %}"""

from typing import Any

from django import template
from django.core.exceptions import ImproperlyConfigured
from django.template.base import FilterExpression, Parser, Token
from django.template.loader_tags import BlockNode

from autocache_refs.internals import templates
from autocache_refs.rendering.fragments import Fragment
from autocache_refs.rendering.loader import DEFAULT_TIMEOUT, region_for
from autocache_refs.schema.options import clean_options
from autocache_refs.support.keys import digest

register = template.Library()

OPTIONS = ("timeout", "backend")


class AutocacheNode(template.Node):
    def __init__(
        self, nodelist: template.NodeList, name: str, source: str, variables: dict[str, FilterExpression]
    ) -> None:
        self.nodelist, self.name, self.source = nodelist, name, source
        self.options = {option: variables.pop(option) for option in OPTIONS if option in variables}
        self.variables = variables
        self.blocks = [node.name for node in nodelist.get_nodes_by_type(BlockNode)]  # type: ignore[attr-defined]

    def render(self, context: Any) -> str:
        options = self._options(context)
        # A name that the context lacks is missing in the fragment too.
        arguments = {
            name: expression.resolve(context)
            for name, expression in self.variables.items()
            if expression.token != name or name in context
        }
        engine = context.template.engine
        code = f"{self.source}{engine.dirs}{list(templates.overriding_templates(context, self.blocks))}"
        region = region_for("fragments", options.get("backend"), None)
        fragment = Fragment(
            region, options.get("timeout", DEFAULT_TIMEOUT), self.name, code, arguments, context
        )
        if fragment.is_off():
            return fragment.render(self.nodelist)
        return fragment.get(lambda: fragment.render(self.nodelist))

    def _options(self, context: Any) -> dict[str, Any]:
        given = {name: expression.resolve(context) for name, expression in self.options.items()}
        try:
            return clean_options(given, f"{{% autocache %}} in {self.name}") if given else given
        except ImproperlyConfigured as error:
            raise template.TemplateSyntaxError(str(error)) from None


@register.tag
def autocache(parser: Parser, token: Token) -> AutocacheNode:
    """Cache a part of a template, which sees only the variables that are named."""
    variables = {}
    for bit in token.split_contents()[1:]:
        name, equals, expression = bit.partition("=")
        if not name.isidentifier() or (not equals and name in OPTIONS):
            raise template.TemplateSyntaxError(
                f"{{% autocache %}} takes variables, or name=value. Give {bit} a name, as in value={bit}."
            )
        if name in variables:
            raise template.TemplateSyntaxError(f"{{% autocache %}} was given {name!r} twice.")
        variables[name] = parser.compile_filter(expression if equals else name)
    ahead = templates.remaining_tokens(parser)
    nodelist = parser.parse(("endautocache",))
    inside = ahead[: len(ahead) - len(parser.tokens)]
    parser.delete_first_token()
    where = getattr(parser.origin, "template_name", None) or "a string"
    # What has been loaded decides what the tags and filters inside it mean.
    libraries = sorted({f"{each.__module__}" for each in (*parser.tags.values(), *parser.filters.values())})
    # A partial is defined outside the tag, and its template may have come from a row.
    has_partial = any(text.startswith("partial") for _, text in inside)
    whole = templates.source_being_compiled() if has_partial else None
    return AutocacheNode(
        nodelist,
        f"{where}:{token.lineno}",
        digest(repr((getattr(parser.origin, "name", None), inside, whole, libraries))),
        variables,
    )
