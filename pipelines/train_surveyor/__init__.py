"""`python -m pipelines.train_surveyor` trains the network behind the survey's estimates."""
