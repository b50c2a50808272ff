"""Reading audio that lies inside other files: tar and zip archives, and Parquet tables."""
