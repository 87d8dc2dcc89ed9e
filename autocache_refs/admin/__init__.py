"""The package's admin pages. Importing a module registers its own."""

from autocache_refs.admin import dashboard, queue, references

__all__ = ["dashboard", "queue", "references"]
