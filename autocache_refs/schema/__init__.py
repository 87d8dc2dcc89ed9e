"""What is known from the models alone: who has a controller, which tables matter, and their stamps."""
