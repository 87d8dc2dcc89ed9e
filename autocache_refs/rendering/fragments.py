"""The part of a template between {% autocache %} and {% endautocache %}."""

from functools import partial
from typing import Any

from django.utils.functional import SimpleLazyObject
from django.utils.html import conditional_escape
from django.utils.safestring import mark_safe

from autocache_refs.entries.recording import Recording, recorded_by
from autocache_refs.internals import templates
from autocache_refs.rendering import holes
from autocache_refs.rendering.functions import MAX_SIZE, Call
from autocache_refs.rendering.loader import OutputRegion
from autocache_refs.rendering.needs import Needs
from autocache_refs.rendering.output import Refused

# A fragment has these without naming them. They are cut out of it, and each caller's own are put in.
SECRETS = ("csrf_token", "csp_nonce")


class Fragment(Call[str]):
    kind = "fragment"

    def __init__(
        self,
        region: OutputRegion,
        timeout: float | None,
        name: str,
        code: str,
        arguments: dict[str, Any],
        context: Any,
    ) -> None:
        super().__init__(region, timeout, name, code, arguments)
        self.context = context
        self.available = [each for each in SECRETS if each not in arguments and context.get(each) is not None]
        self.issued: dict[str, str] = {}

    def identify(self) -> None:
        super().identify()
        context = self.context
        manner = (context.autoescape, context.use_l10n, context.use_tz, templates.current_app(context))
        self.identity += f"{manner}{self.available}"

    def render(self, nodes: Any) -> str:
        secrets = {name: SimpleLazyObject(partial(self._issue, name)) for name in self.available}
        return str(nodes.render(templates.isolated(self.context, {**secrets, **self.arguments})))

    def _issue(self, name: str) -> str:
        with recorded_by(self.outer):
            secret = str(self.context[name])
        self.issued[secret] = name
        return secret

    def pack(self, result: str, active: Recording) -> holes.Parts:
        self.require_unchanged_arguments()
        if len(result) > MAX_SIZE:
            raise Refused("it is too large", f"{len(result)} characters")
        found: set[str] = set()
        parts = holes.cut(result, self.issued, found)
        if not holes.is_clean(parts, self.issued, found):
            raise Refused("a CSRF token or a nonce could not be cut out")
        return parts

    def unpack(self, needs: Needs) -> str:
        parts = needs.output
        fresh = {name: str(conditional_escape(str(self.context[name]))) for name in set(parts[1::2])}
        return mark_safe(holes.fill(parts, fresh))
