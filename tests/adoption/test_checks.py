import pytest
from django.core import checks as framework
from django.db import models
from django.test.utils import isolate_apps

from autocache_refs import CacheController, CachingForeignKey, checks


def found(**options):
    messages = framework.run_checks(tags=[framework.Tags.caches], **options)
    return [(each.id[-4:], each.hint) for each in messages if each.id.startswith("autocache_refs.")]


def test_the_test_site_is_clean():
    assert found() == []


@pytest.mark.parametrize(
    ("values", "number", "hint"),
    [
        ({"LOCAL_SIZ": 1}, "E001", "Did you mean 'LOCAL_SIZE'?"),
        ({"MODELS": {"testapp.Tag": {"backend": "secnod"}}}, "E002", "Did you mean 'second'?"),
        ({"REPLICAS": {"replica": "default"}}, "E003", "Use one of: default, other."),
        ({"REFERENCES": {"NOTHING": 1}}, "E005", "remove it"),
        ({"MODELS": {"testapp.Persn": {}}}, "W002", "Did you mean 'testapp.Person'?"),
    ],
)
def test_settings(configure, values, number, hint):
    configure(**values)
    ((found_number, found_hint),) = found()
    assert found_number == number and hint in found_hint


def test_a_per_process_cache_in_deployment(use_cache):
    assert [number for number, _ in found(include_deployment_checks=True)] == ["W001", "W001"]
    use_cache("file")
    assert found(include_deployment_checks=True) == []


@isolate_apps("tests.testapp")
def test_models():
    class Base(models.Model):
        class Meta:
            abstract, app_label = True, "testapp"

    class Plain(Base):
        cache = models.IntegerField()

    class WithField(Base):
        cache = models.IntegerField()

        class Meta(Base.Meta):
            abstract = True

    class Controlled(Base):
        cache = CacheController()

    class HidesParentsField(Plain):
        cache = CacheController()

        class Meta:
            app_label = "testapp"

    class HidesAbstractField(WithField):
        cache = CacheController()

    class Pointer(Base):
        plain = CachingForeignKey(Plain, models.CASCADE)
        controlled = models.ForeignKey(Controlled, models.CASCADE, related_name="cache")

    def numbers(model):
        return [message.id[-4:] for message in checks.check_model(model)]

    assert numbers(HidesParentsField) == numbers(HidesAbstractField) == numbers(Controlled) == ["E004"]
    assert (numbers(Plain), numbers(Pointer)) == ([], ["W003"])
