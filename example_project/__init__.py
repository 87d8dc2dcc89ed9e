"""A small library site that reads through the cache. `settings.py` lists its environment variables."""
