import pytest
from django.contrib.auth.models import Permission, User

from autocache_refs.references import ModelReferenceManager
from tests.references.service.support import DAWN, Caller


@pytest.fixture
def serve(rows, configure):
    """Make the site a primary that takes keys, with these further settings."""

    def start(**more):
        configure(REFERENCES={"API_KEY_USER": "tests.references.service.support.user_of", **more})
        return ModelReferenceManager()

    for name, codenames in {
        "reader": [],
        "requestor": ["request_change"],
        "approver": ["approve_change"],
    }.items():
        user = User.objects.create_user(name, password="pw", is_staff=True)
        user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
    return start


@pytest.fixture
def primary(serve):
    manager = serve()
    manager.update_model("image_baselines", "sketch_1", {"name": "sketch_1"})
    manager.update_model("image_generation", "Dawn", DAWN)
    return manager


@pytest.fixture
def requestor():
    return Caller("key-of-requestor")


@pytest.fixture
def approver():
    return Caller("key-of-approver")


@pytest.fixture
def anyone():
    return Caller()
