"""Many problems at once: padding, buckets, `stack`, `solve_many` and `shard`."""
