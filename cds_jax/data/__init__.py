"""Datasets: reading, relabelling, splitting, sampling and caching them."""
