"""What is stored: Arrow schemas, records, the run configuration and the format version."""
