"""The mathematics: rules, scores and the four designs. Nothing here imports Dagster."""
