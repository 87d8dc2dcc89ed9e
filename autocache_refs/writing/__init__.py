"""Seeing writes, and turning them into holds and releases."""
