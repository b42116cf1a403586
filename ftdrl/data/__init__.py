"""Turn a file, a DataFrame or a bundled data set into the rounds of an online problem."""

from ftdrl.data.dataset import Dataset
from ftdrl.data.formats.bundled import BUNDLED
from ftdrl.data.load import load_data

__all__ = ["BUNDLED", "Dataset", "load_data"]
