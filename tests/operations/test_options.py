import os
import subprocess
import sys

import pytest
from django.core.exceptions import ImproperlyConfigured

from autocache_refs import CacheController, Mode
from autocache_refs.support.conf import config
from tests.testapp.models import Book, Person, Tag

BAD_OPTIONS = {
    "mode": "writebehind",
    "backend": 1,
    "soft_timeout": 0,
    "size": "1MB",
    "max_age": -1,
    "promotion": "sometimes",
    "eviction": "no.such.Class",
    "max_dirty": 0,
    "flush_interval": None,
}


@pytest.mark.parametrize(("name", "value"), BAD_OPTIONS.items())
def test_a_bad_option_is_named(configure, name, value):
    with pytest.raises(ImproperlyConfigured, match=f"CacheController: {name} must be .*, not {value!r}"):
        CacheController(**{name: value})
    configure(MODELS={"testapp.*": {name: value}})
    with pytest.raises(ImproperlyConfigured, match=rf"AUTOCACHE\['MODELS'\]\['testapp.\*'\]: {name} must be"):
        Person.cache.get(1)


@pytest.mark.parametrize(
    ("name", "value"),
    [("LOCAL_SIZE", -1), ("SOCKET_TIMEOUT", 0), ("WAIT_FOR_REPLICAS", "most"), ("MODELS", [])],
)
def test_a_bad_setting_is_named(configure, name, value):
    configure(**{name: value})
    with pytest.raises(ImproperlyConfigured, match=rf"AUTOCACHE\['{name}'\] must be"):
        config()


@pytest.mark.parametrize(
    ("settings_text", "named"),
    [
        ('{"MODELS": {"testapp.Person": {"timout": 1}}}', "has no option 'timout'"),
        ('{"MODELS": {"testapp.Person": {"soft_timeout": 4000}}}', "soft_timeout (4000) must be less than"),
        ('{"WATCH": ["testapp.Nothing"]}', "AUTOCACHE['WATCH']"),
    ],
)
def test_bad_values_stop_the_site_at_start_up(settings_text, named):
    env = {**os.environ, "TEST_AUTOCACHE": settings_text}
    command = [sys.executable, "-c", "import django; django.setup()"]
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 1 and named in result.stderr.splitlines()[-1]


def test_settings_override_the_controller_and_a_model_overrides_its_app(configure):
    configure(MODELS={"testapp.person": {"timeout": 1}, "testapp.*": {"timeout": 2, "mode": "off"}})
    assert (Person.cache.timeout, Book.cache.timeout, Tag.cache.backend) == (1, 2, "second")
    assert Person.cache.options().mode is Mode.OFF
