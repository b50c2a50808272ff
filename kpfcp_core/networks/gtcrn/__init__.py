"""GTCRN is the network that estimates the direct path."""
