"""The places that categories are read from, behind one interface."""
