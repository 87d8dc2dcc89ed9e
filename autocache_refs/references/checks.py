"""Finding mistakes in AUTOCACHE["REFERENCES"] before they are met."""

from django.core.exceptions import ImproperlyConfigured

from autocache_refs.references.conf import clean_option
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.support.conf import config


def settings_errors() -> list[str]:
    """One message for each mistake. Touches no database, cache, file or server."""
    errors = []
    for name, value in config().REFERENCES.items():
        try:
            clean_option(name, value)
        except ImproperlyConfigured as error:
            errors.append(str(error))
    if not errors:
        try:
            ModelReferenceManager()
        except ImproperlyConfigured as error:
            errors.append(str(error))
    return errors
