"""GTCRN, the network that estimates the direct path."""
