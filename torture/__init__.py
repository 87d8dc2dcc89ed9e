"""Looks for stale reads while processes are killed and Redis is abused. Run `python -m torture`."""
