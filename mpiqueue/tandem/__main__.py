import sys

from mpiqueue.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["tandem", *sys.argv[1:]]))
