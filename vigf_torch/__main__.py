"""`python -m vigf_torch` is the `vigf` command."""

from vigf_torch.cli.main import main

if __name__ == "__main__":
    main(prog_name="vigf")
