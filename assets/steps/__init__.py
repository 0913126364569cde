"""The engine: a graph of cached steps. It knows no study file, no design and no Dagster."""
