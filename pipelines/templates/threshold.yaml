name: threshold
description: The effect of a scholarship on earnings. The data are generated, and the true effect is 2 (thousand).
sources:
  applicants: {files: "applicants.*"}  # replace data/applicants.csv with your own CSV, Parquet, Stata or Excel file
id: applicant
rule:
  sql: test_score >= 60 AND income <= 45  # true/false, in DuckDB's SQL
  inputs: [test_score, income]            # the continuous columns that it reads; any others are held fixed
  recorded: offered                       # the decision on file, to check the rule against
treatment: scholarship  # not everyone who is offered one takes it
outcomes: [earnings]
balance: [age, parents_schooling]  # fixed before the decision, so they shouldn't differ at the boundary
# controls: [age]
# fixed_effects: [school]
# cluster: school
# subgroups: [facet]  # the effect at each cutoff
designs:
  qps: {deltas: [0.05, 0.1, 0.25]}  # for Narita and Yata's estimator: radii, in standard deviations of the inputs
