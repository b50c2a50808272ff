"""Training data: the corpus, and the augmentation that mixes examples from it on the fly."""
