"""Invalidating after writes that Django does not make, by reading PostgreSQL's logical decoding."""
