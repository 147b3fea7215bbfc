import sys

from mpiqueue.cli.model import main

if __name__ == "__main__":
    sys.exit(main("tandem"))
