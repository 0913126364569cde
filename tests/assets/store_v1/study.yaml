name: test
sources:
  units:
    files: units.*
id: id
rule:
  sql: x >= 0
  inputs:
  - x
outcomes:
- y
designs:
  qps:
    deltas:
    - 0.1
    - 0.5
balance:
- age
description: Generated data. Written by format version 1, and never again.
level: 0.9
