"""Training: one loop (`loop`), a task for each network (`tasks`), and their examples (`data`)."""
