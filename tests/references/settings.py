"""For the site that these tests start."""

from tests.settings import *  # noqa: F403

ROOT_URLCONF = "tests.references.urls"
