"""Restored policies, and ways to score, film and export them."""
