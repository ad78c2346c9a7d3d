"""Benchmarks and developer scripts. Run them from the top of the checkout, as `python -m tools.NAME`."""
