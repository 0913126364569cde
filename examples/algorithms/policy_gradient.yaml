name: policy_gradient
description: A softmax policy with fitted weights. The data are generated, and the true effect is 1.
results: results/policy_gradient
sources: {units: {files: policy_gradient.csv}}
rule:
  sql: 1 / (1 + exp(-(0.2 + 1.5 * x1 - 0.8 * x2)))
  inputs: [x1, x2]
  recorded: chosen
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
