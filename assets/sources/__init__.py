"""Readers of raw files. Each format is found through its entry point."""
