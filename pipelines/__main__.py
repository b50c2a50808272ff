"""`python -m pipelines` is the `kpfcp` command."""

from kpfcp_core.launcher import main

if __name__ == "__main__":
    main()
