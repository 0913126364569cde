name: copula
description: >-
  The effect of job training on the whole distribution of earnings. The data are generated: training adds 3 (thousand)
  on average, from about 1.1 at the lowest decile to about 4.9 at the highest.
sources:
  workers: {files: "workers.*"}  # replace data/workers.csv with your own CSV, Parquet, Stata or Excel file
id: worker
treatment: trained  # binary here; it may also be a few ordered levels, or an amount
outcomes: [earnings]
controls: [experience]
# cluster: office
designs:
  copula:
    instrument: invited  # a lottery; with a `rule`, the default is its recommendation
    # basis: additive    # fewer coefficients than the default, `saturated`
    # quantiles: [0.25, 0.5, 0.75]
