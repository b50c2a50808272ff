"""`python -m pipelines` is the `kpfcp` command."""

from pipelines.cli import main

if __name__ == "__main__":
    main(prog_name="kpfcp")
