"""`python -m cofactor`."""

from cofactor.cli import program

if __name__ == "__main__":
    program()
