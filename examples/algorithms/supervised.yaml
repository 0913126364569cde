name: supervised
description: A boosted risk score with a threshold. The data are generated, and the true effect is 1.
results: results/supervised
sources: {units: {files: supervised.csv}}
rule:
  sql: risk > 0.5
  inputs: [x1, x2]
  models: {risk: {path: models/risk.joblib, features: [x1, x2]}}
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
