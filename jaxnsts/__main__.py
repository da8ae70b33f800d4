"""``python -m jaxnsts``."""

from jaxnsts.cli import program

if __name__ == "__main__":
    program()
