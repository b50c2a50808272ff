"""The engines that run a job, one module each, and the processes that drive them."""
