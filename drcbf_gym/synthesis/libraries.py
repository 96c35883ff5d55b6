"""The parts of SciPy that the searches use, which take a second to load."""

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any


def scipy(name: str) -> Any:
    """Loaded in another thread, since Ctrl-C in the middle would leave it broken for good."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(import_module, f"scipy.{name}").result()
