"""BandNet: the network of `refined` and, looking both ways, of `refined-offline`."""
