"""Finding the inputs that a command names, in files, folders and globs."""
