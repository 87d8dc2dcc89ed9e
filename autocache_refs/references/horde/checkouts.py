"""Which files in a checkout of Horde's data repositories hold no category."""

from collections.abc import Callable, Collection
from pathlib import Path

from autocache_refs.references.errors import SourceError, Unrecognised
from autocache_refs.references.horde import rules
from autocache_refs.references.horde.categories import KNOWN
from autocache_refs.references.kinds import Records

IMAGE_FILE, TEXT_FILE = rules.LEGACY_FILES[rules.IMAGE], rules.LEGACY_FILES[rules.TEXT]

# Some of these look like models, of kinds that Horde no longer serves.
SIDE_FILES = (
    "aitemplate",
    "db_dep",
    "db_embeds",
    "defaults",
    "diffusers",
    "generation_params",
    "model_mod_data",
    "models",
)
MODEL_FIELDS = {"name", "description", "version", "config"}


def is_checkout(files: Collection[str]) -> bool:
    return any(name in files for name in (IMAGE_FILE, TEXT_FILE, rules.TEXT_TABLE))


def why_skipped(path: Path, category: str, files: Collection[str], read: Callable[[], Records]) -> str | None:
    """`files` are the names of all in the checkout. A site's own category may lie among them."""
    try:
        if path.name == TEXT_FILE and IMAGE_FILE in files and rules.TEXT_TABLE not in files:
            # The image repository once kept its models under the name that text models have.
            records = read().values()
            if not records or any(record.get("type") == "ckpt" for record in records):
                return "it is left over in Horde's image repository, and holds no text models"
        if category in KNOWN:
            return None
        if category in SIDE_FILES or category.endswith("schema"):
            return "it is one of the files that Horde keeps beside its categories"
        if not any(MODEL_FIELDS & record.keys() for record in read().values()):
            return "it is not one of Horde's categories, and holds no models"
    except Unrecognised as error:
        return None if category in KNOWN else f"it is not one of Horde's categories ({error})"
    except SourceError:
        pass  # it may be a category that is damaged, which loading it will report
    return None
