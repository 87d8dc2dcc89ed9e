"""The Django project that each contender runs, in a process of its own."""
