import shutil

import pytest

from tests.example.site import Site


@pytest.fixture(scope="session")
def new_site(tmp_path_factory):
    """Makes seeded sites with nothing cached, from a database that is migrated once."""
    original = Site(tmp_path_factory.mktemp("original")).install()

    def make(**variables):
        folder = tmp_path_factory.mktemp("site")
        shutil.copytree(original.folder, folder, ignore=shutil.ignore_patterns("cache"), dirs_exist_ok=True)
        return Site(folder, **variables)

    return make
