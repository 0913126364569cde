name: kmeans
description: A campaign aimed at two of four k-means segments. The data are generated, and the true effect is 1.
results: results/kmeans
sources: {units: {files: kmeans.csv}}
rule:
  sql: segment IN (0, 2)
  inputs: [x1, x2]
  models: {segment: {path: models/segments.joblib, features: [x1, x2]}}
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
