"""Code that only older weights and datasets need. Only registries import it."""
