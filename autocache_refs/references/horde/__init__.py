"""What is particular to AI Horde. A site that only wants reference data needs none of it."""
