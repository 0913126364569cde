# Loads the studies listed in QUASI_STUDIES, or else writes the demo to quasi-demo/ and loads that.
load_from:
  - python_module:
      module_name: dagster_quasi.pipelines.workspace
      location_name: quasi
