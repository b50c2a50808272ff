"""The launcher puts this folder first on the import path. Each package here loads the real one."""
