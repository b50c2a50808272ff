"""The jobs, how they are planned and run, the report, and the command line."""
