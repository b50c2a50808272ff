"""The engines that run a job, one module each. `executor.py` says what an engine must do."""
