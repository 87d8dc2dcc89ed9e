"""Django's own test suite, with every model automatic and every hit compared with the database."""
