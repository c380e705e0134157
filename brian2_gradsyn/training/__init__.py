"""Training: from gradients to trained values in the Brian2 objects."""

from ._history import History
from ._initialize import Initialization, initialize
from ._train import train as train

__all__ = ["History", "Initialization", "initialize"]
