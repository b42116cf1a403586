"""Real data sets that ship inside scikit-learn, so that they need no download."""

import numpy as np

from ftdrl.data.table import Table

BUNDLED: tuple[str, ...] = ("breast_cancer", "diabetes", "digits", "iris", "wine")

# For each classification set, the classes that count as +1, and the same in words.
_POSITIVE = {
    "breast_cancer": ([1], "benign is +1 and malignant is -1"),
    "digits": ([5, 6, 7, 8, 9], "the digits 5 to 9 are +1 and 0 to 4 are -1"),
    "iris": ([2], "virginica is +1 and the other two species are -1"),
    "wine": ([0], "the first cultivar is +1 and the other two are -1"),
}


def read_bundled(name: str) -> Table:
    from sklearn import datasets  # slow to import, and seldom needed

    bunch = datasets.load_diabetes(scaled=False) if name == "diabetes" else getattr(datasets, f"load_{name}")()
    columns = dict(zip(map(str, bunch.feature_names), bunch.data.T))
    table = Table(name, columns | {"target": bunch.target}, range(1, len(bunch.data) + 1), "row", "target")
    if name in _POSITIVE:
        classes, meaning = _POSITIVE[name]
        table.columns["target"] = np.where(np.isin(bunch.target, classes), 1.0, -1.0)
        table.notes.append(f"In scikit-learn's {name} data, {meaning}.")
    if name in ("iris", "wine"):
        table.notes.append("Its rows are sorted by class.")
    return table
