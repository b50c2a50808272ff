"""Each step is a plain callable on one utterance. `ptransforms` wraps the steps for Beam."""
