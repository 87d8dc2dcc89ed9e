"""A Wagtail site."""
