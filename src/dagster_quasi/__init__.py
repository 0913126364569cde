"""Turn a policy's decision rule into a standing evaluation in Dagster."""
