"""Splitting a scanned plot into its trees."""
