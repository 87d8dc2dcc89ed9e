"""A project that uses other packages. test_packages.py runs it, with `python -m`."""
