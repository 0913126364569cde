"""A study as a graph of cached steps. Nothing here imports Dagster."""
