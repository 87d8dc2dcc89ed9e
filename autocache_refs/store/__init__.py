"""Entries, stamps and holds in a cache backend. Nothing here knows of models."""
