"""Stored results: Parquet tables and raw inputs by hash, and one manifest a revision."""
