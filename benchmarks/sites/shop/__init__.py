"""An Oscar shop."""
