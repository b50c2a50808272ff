"""BandNet is the network of `refined` and, with bidirectional LSTMs, of `refined-offline`."""
