"""Haystack's simple backend takes filters for search words, which leaves Oscar's listings empty."""

from django.apps import apps
from django.db.models import Q
from haystack.backends import SearchNode
from haystack.backends.simple_backend import SimpleEngine, SimpleSearchBackend, SimpleSearchQuery
from haystack.models import SearchResult


def _condition(node):
    if isinstance(node, SearchNode):
        return Q(*map(_condition, node.children), _connector=node.connector, _negated=node.negated)
    lookup, value = node
    if lookup == "content":
        return Q(title__icontains=str(value)) | Q(description__icontains=str(value))
    if lookup == "is_public":
        return Q(is_public=value == "true")
    return Q((lookup.replace("category", "categories"), value))


class Query(SimpleSearchQuery):
    def build_query(self):
        return _condition(self.query_filter)


class Backend(SimpleSearchBackend):
    def update(self, *args, **kwargs):
        """There is no index to keep."""

    def search(self, condition, start_offset=0, end_offset=None, **kwargs):
        products = apps.get_model("catalogue.Product").objects.filter(condition)
        pks = list(products.order_by("-pk").values_list("pk", flat=True).distinct())
        results = [SearchResult("catalogue", "product", pk, 0) for pk in pks[start_offset:end_offset]]
        return {"results": results, "hits": len(pks)}


class Engine(SimpleEngine):
    backend, query = Backend, Query
