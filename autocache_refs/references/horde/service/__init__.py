"""The routes and the approval queue that make a site a primary for Horde's programs."""
