from contextlib import contextmanager

from tests.testapp.models import tenant


@contextmanager
def as_tenant(name):
    token = tenant.set(name)
    try:
        yield
    finally:
        tenant.reset(token)


def key_function(key, prefix, version):
    return f"{tenant.get()}:{prefix}:{version}:{key}"
