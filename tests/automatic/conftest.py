import pytest


@pytest.fixture
def automatic(configure):
    """Make every model automatic, with these options."""

    def switch_on(**options):
        configure(MODELS={"*": {"automatic": True, **options}})

    switch_on()
    return switch_on
