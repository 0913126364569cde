name: comonotone
description: >-
  What tutoring does for pupils far from the pass marks, and what a higher mark would achieve. The data are generated:
  tutoring closes a fifth of the gap between a pupil's expected score and 75.
sources:
  pupils: {files: "pupils.*"}  # replace data/pupils.csv with your own CSV, Parquet, Stata or Excel file
id: pupil
rule:  # if the rule isn't known, give a 0/1 `treatment` and the design's `covariates` instead
  sql: math < 50 OR reading < 50
  inputs: [math, reading]
outcomes: [next_math]
designs:
  comonotone:
    # bandwidth: {h0: 0.5, h1: 0.5}  # the default is cross-validation
    # condition_on: [school_type]    # a weaker assumption: comonotonicity within each group
    policies:
      math_only: math < 50
      math_mark:
        sql: math < mark OR reading < 50
        parameter: mark
        values: [50, 55, 60, 65, 70, 75, 80]
