"""What operators do to the cache, and the policies that act after a write."""
