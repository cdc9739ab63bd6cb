"""The optional parts of an installation, and the command that adds one."""

from importlib.util import find_spec

from episweep.errors import EpisweepError


def require(module: str, extra: str, purpose: str) -> None:
    """Refuse `purpose`, such as "A cube on S3", unless a top-level module is installed."""
    if find_spec(module) is None:
        raise EpisweepError(
            f"{purpose} needs {module}, which is not installed. "
            f'In your clone of episweep, run: pip install ".[{extra}]"'
        )
