"""The Redis store. Imported only where a Redis backend is configured."""
