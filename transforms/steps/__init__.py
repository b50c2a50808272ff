"""What a job does to one utterance, as plain callables. `ptransforms` wraps them for Beam."""
