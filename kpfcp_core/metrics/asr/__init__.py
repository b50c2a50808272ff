"""Speech recognition as a score: Hugging Face's models, their transcripts, and word errors."""
