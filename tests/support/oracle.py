"""The ORM is the oracle."""

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Manager, Model

from tests.support.queries import queries


def describe(value, depth=2):
    """Everything observable about a result: classes, values, their types, and `_state`."""
    if isinstance(value, list):
        return [describe(each, depth) for each in value]
    if isinstance(value, dict):
        return {key: describe(each, depth) for key, each in value.items()}
    if not isinstance(value, Model):
        return type(value), bytes(value) if isinstance(value, memoryview) else repr(value)
    state = value._state
    attributes = {name: each for name, each in vars(value).items() if name != "_state"}
    related = describe(state.fields_cache, depth - 1) if depth else None
    return type(value), describe(attributes, 0), state.db, state.adding, related


def outcome(read):
    try:
        return describe(read())
    except ObjectDoesNotExist as error:
        return type(error), str(error)


def plain(instance, name):
    """A relation as Django reads it, with nothing loaded beforehand."""
    instance._state.fields_cache.pop(name, None)
    try:
        value = getattr(instance, name)
        return list(value.all()) if isinstance(value, Manager) else value
    finally:
        instance._state.fields_cache.pop(name, None)


def agree(cached, orm, *, then_hit=True):
    """The cached read equals the ORM's, and does so again without a query."""
    expected = outcome(orm)
    found = outcome(cached)
    assert found == expected, f"{found}\n!=\n{expected}"
    with queries(0 if then_hit else None):
        found = outcome(cached)
    assert found == expected, f"{found}\n!=\n{expected}"


def row_agrees(model, pk, **options):
    agree(lambda: model.cache.get(pk), lambda: model._default_manager.get(pk=pk), **options)


def relation_agrees(instance, name, **options):
    agree(lambda: getattr(instance.cache, name), lambda: plain(instance, name), **options)
