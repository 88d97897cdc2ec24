"""Benchmarks of jthp beside its peers. Run them with `make bench`."""
