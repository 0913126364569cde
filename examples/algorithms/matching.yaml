name: matching
description: A seat at any selective school, under deferred acceptance. The data are generated, and the true effect is 1.
results: results/matching
sources: {units: {files: matching.csv}}
panel: |  # a school's cutoff is the lowest priority that it admitted
  SELECT *, min(x1) FILTER (school = 'A') OVER () AS cutoff_a, min(x2) FILTER (school = 'B') OVER () AS cutoff_b
  FROM units
rule:
  sql: (ranked_a AND x1 >= cutoff_a) OR (ranked_b AND x2 >= cutoff_b)
  inputs: [x1, x2]
  recorded: chosen
outcomes: [y]
designs: {qps: {deltas: [0.1, 0.25]}}
