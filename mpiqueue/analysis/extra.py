"""The libraries of the `analysis` extra, which a plain install lacks."""

from importlib.util import find_spec

from mpiqueue.core.errors import Error


def require(user: str, *libraries: str) -> None:
    if missing := [name for name in libraries if find_spec(name) is None]:
        raise Error(
            f"{user} needs the analysis extra, mpiqueue[analysis]; "
            f"add what is missing with: pip install {' '.join(missing)}"
        )
