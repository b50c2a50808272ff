"""Forward convolutive prediction: the C kernel, its NumPy reference, and the offline solution."""
