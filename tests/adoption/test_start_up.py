"""Controllers and fields that arrive while the apps are getting ready, each in a process of its own."""

import pytest

MODELS = """
from django.db import models

def model(name, base=models.Model, fields={}, **meta):
    options = type("Meta", (), {"app_label": "testapp", **meta})
    return type(name, (base,), {"__module__": "late", "Meta": options, **fields})
"""


@pytest.fixture
def site(on_redis, spawn):
    process = spawn()
    process(MODELS)
    return process


def test_parents_proxies_and_children_can_be_registered_in_any_order(site):
    site("""
from itertools import permutations
found = set()
for number, order in enumerate(permutations(range(3))):
    for proxy in (True, False):
        line = [model(f"A{number}{proxy}")]
        for name in "BCD":
            line.append(model(f"{name}{number}{proxy}", line[-1], proxy=proxy))
        for at in order:
            register(line[at], CacheController(timeout=10 + at))
            [each.cache for each in line[at:]]
        found.add(tuple(each.cache.timeout for each in line if each.cache.model is each))
""")
    assert site("list(found)") == [[10, 11, 12, 12]]


def test_the_work_of_registering_grows_in_step_with_the_models(site):
    site("""
import cProfile, pstats
from autocache_refs.schema.tables import watched

def calls(name, size):
    chain = [Maker]
    for number in range(size):
        fields = {"previous": models.ForeignKey(chain[-1], models.DO_NOTHING), "objects": Visible()}
        chain.append(model(f"{name}{number}", fields=fields))
    with cProfile.Profile(builtins=False) as profile:
        for each in chain[1:]:
            register(each, RelatedCacheController())
        watched()
    return pstats.Stats(profile).total_calls
""")
    few, many = site("[calls('Few', 50), calls('Many', 200)]")
    assert many < 6 * few


def test_a_key_that_is_added_later_is_followed(site):
    site("""
from autocache_refs.schema.tables import watched
Owner, Pet = model("Owner", fields={"cache": RelatedCacheController()}), model("Pet")
watched()
models.ForeignKey(Owner, models.CASCADE, related_name="pets").contribute_to_class(Pet, "owner")
with connection.schema_editor() as editor:
    editor.create_model(Owner), editor.create_model(Pet)
owner, counts = Owner.objects.create(), []
for _ in range(3):
    Pet.objects.create(owner=owner)
    counts.append(len(owner.cache.pets))
with connection.schema_editor() as editor:
    editor.delete_model(Pet), editor.delete_model(Owner)
""")
    assert site("counts") == [1, 2, 3]


def test_a_generic_relation_that_is_broken_is_left_to_its_system_check(site):
    site("""
from autocache_refs.schema.tables import watched
model("Article", fields={"makers": GenericRelation(Maker), "cache": RelatedCacheController()})
""")
    assert site("'testapp_article' in watched().tables")
