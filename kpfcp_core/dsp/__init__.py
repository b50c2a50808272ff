"""The STFT, level, mel bands and sample rates."""
