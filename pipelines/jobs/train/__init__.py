"""`kpfcp train` checks its output in `guard`, finds weights in `start`, and trains in `run`."""
