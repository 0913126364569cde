name: kink
description: >-
  The effect of childcare on parents' earnings, where a subsidy starts to phase out. The data are generated: at the
  kink, childcare adds 4 (thousand) on average, from 2.7 at the lowest decile to 5.3 at the highest.
sources:
  families: {files: "families.*"}  # replace data/families.parquet with your own CSV, Parquet, Stata or Excel file
id: family
treatment: childcare  # 0 or 1
outcomes: [earnings]
balance: [age]  # fixed beforehand, so it shouldn't bend at the cutoff
designs:
  kink:
    running: income  # last year's, in thousands
    cutoff: 40       # the subsidy is flat below this, and falls above it
    # bandwidth: 10  # in the same units; by default it is chosen from the data
