# Read by `dagster dev` when it starts in this folder without a DAGSTER_HOME.
telemetry:
  enabled: false
nux:
  enabled: false
