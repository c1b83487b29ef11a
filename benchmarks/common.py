"""What the benchmarks share."""

from pathlib import Path


def output_path(name):
    """Where a benchmark writes the file `name`."""
    folder = Path(__file__).parent / "output"
    folder.mkdir(exist_ok=True)
    return folder / name
