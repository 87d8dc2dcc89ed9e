"""Functions, fragments and pages: entries that depend on whatever was read to make them."""
