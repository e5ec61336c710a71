"""`python -m bucy` is the `bucy` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="bucy")
