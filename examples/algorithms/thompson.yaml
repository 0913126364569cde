name: thompson
description: Thompson sampling with normal priors. The data are generated, and the true effect is 1.
results: results/thompson
sources: {units: {files: thompson.csv}}
rule:
  sql: normal_cdf((mean1 - mean0) / sqrt(sd0 ^ 2 + sd1 ^ 2))
  inputs: [x1, x2]
  recorded: chosen
  models:
    mean0: {path: models/mean0.joblib, features: [x1, x2]}
    mean1: {path: models/mean1.joblib, features: [x1, x2]}
    sd0: {python: "uncertainty.py:untreated", features: [x1, x2]}
    sd1: {python: "uncertainty.py:treated", features: [x1, x2]}
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
