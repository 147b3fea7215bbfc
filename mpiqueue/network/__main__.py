import sys

from mpiqueue.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["network", *sys.argv[1:]]))
