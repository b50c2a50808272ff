"""`python -m benchmarks.segmentation` measures `kpfcp segment`, and the drying of segments."""
