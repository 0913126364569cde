name: tiers
description: The effect of a grant in two tiers on credits earned. The data are generated; half a grant adds 4, and the other half 2.
sources:
  students: {files: "students.*"}
id: student
rule:
  sql: CASE WHEN income < 20000 THEN 'full' WHEN income < 40000 THEN 'half' ELSE 'none' END
  arms: [none, half, full]  # its values, in order; `ordered` if it gives whole numbers
  inputs: [income]
  recorded: award           # the arm on file, to check the rule against
outcomes: [credits]
balance: [age, entry_score]
controls: [entry_score]
fixed_effects: [college]
designs:
  qps: {deltas: [0.05, 0.1, 0.25]}
