name: epsilon_greedy
description: The better arm, but a coin toss one time in ten. The data are generated, and the true effect is 1.
results: results/epsilon_greedy
sources: {units: {files: epsilon_greedy.csv}}
rule:
  sql: CASE WHEN q1 > q0 THEN 0.95 ELSE 0.05 END
  inputs: [x1, x2]
  recorded: chosen
  models:
    q0: {path: models/mean0.joblib, features: [x1, x2]}
    q1: {path: models/mean1.joblib, features: [x1, x2]}
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
