"""The refiner: a small full-resolution network that ends the method `refined`."""
