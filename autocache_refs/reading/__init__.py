"""Answering reads: from an entry if there is a valid one, and by filling one if not."""
