from dagster_quasi.pipelines.cli import main

main()
