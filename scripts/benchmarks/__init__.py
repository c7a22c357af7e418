"""The benchmarks that docs/performance.md quotes. Run them with scripts/benchmark."""
