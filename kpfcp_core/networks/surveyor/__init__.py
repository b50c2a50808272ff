"""The surveyor: a small network that estimates T60, C50 and SNR, and detects speech."""
