name: ucb
description: The arm with the higher upper confidence bound. The data are generated, and the true effect is 1.
results: results/ucb
sources: {units: {files: ucb.csv}}
rule:
  sql: mean1 + 1.96 * sd1 > mean0 + 1.96 * sd0
  inputs: [x1, x2]
  models:
    mean0: {path: models/mean0.joblib, features: [x1, x2]}
    mean1: {path: models/mean1.joblib, features: [x1, x2]}
    sd0: {python: "uncertainty.py:untreated", features: [x1, x2]}
    sd1: {python: "uncertainty.py:treated", features: [x1, x2]}
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
