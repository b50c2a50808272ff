"""`kpfcp train`: its data, its starting weights and its progress."""
