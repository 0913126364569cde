name: model
description: The effect of care management on hospital days. The data are generated, and the true effect is -1.5.
sources:
  patients: {files: "patients.*"}
id: patient
rule:
  sql: risk >= 0.3 AND insured       # SQL over the panel's columns, and each model by name
  inputs: [age, blood_pressure]      # the continuous features; `smoker` and `insured` are held fixed
  models:
    risk: {python: "risk.py:risk", features: [age, blood_pressure, smoker]}  # runs the file's code
    # risk: {path: risk.onnx, features: [age, blood_pressure, smoker]}       # or .joblib; a classifier gives P(class 1)
treatment: enrolled
outcomes: [hospital_days]
balance: [days_last_year]
designs:
  qps:
    deltas: [0.05, 0.1, 0.25]
    policies:
      lower_cutoff: risk >= 0.25 AND insured  # what would this rule have achieved?
