"""What the benchmarks share."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pooled_bayes as pb


def output_path(name):
    """Where a benchmark writes the file `name`."""
    folder = Path(__file__).parent / "output"
    folder.mkdir(exist_ok=True)
    return folder / name


def fresh(job, *arguments):
    """Its result in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(job, *arguments).result()


def run_parts(description, **parts):
    """Run the functions that the command line names with --parts, or else all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for part in parser.parse_args().parts:
        parts[part]()
