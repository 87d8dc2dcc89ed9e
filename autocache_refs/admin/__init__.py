"""The package's admin pages. Importing a module registers its own."""

from autocache_refs.admin import dashboard, references

__all__ = ["dashboard", "references"]
