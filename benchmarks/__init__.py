"""Benchmarks. Each writes its tables into the page of the manual that explains them."""
