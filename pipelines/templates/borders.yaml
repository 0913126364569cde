# Needs `pip install 'dagster-quasi[borders]'`.
name: borders
description: The effect of an enterprise zone on firms' jobs. The data and the zone are generated, and the true effect is 3.
sources:
  firms: {files: "firms.*"}
id: firm
rule:
  sql: zone                      # true inside the file's polygons; add conditions as in any rule
  inputs: [longitude, latitude]
  models:
    zone: {path: zone.geojson, features: [longitude, latitude]}  # in this order, in degrees
outcomes: [jobs]
balance: [jobs_before]
designs:
  qps: {deltas: [0.05, 0.1]}     # the boundary estimate's distances and bandwidth are in kilometres
