"""Run with `make bench`. The method is in docs/benchmarks.md."""
