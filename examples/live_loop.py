"""A live loop: labels come back late and out of order, some never, and the process restarts half-way."""

import tempfile
from collections import defaultdict
from pathlib import Path

import cvxpy as cp
import numpy as np

import ftdrl

rng = np.random.default_rng(0)
truth = rng.normal(size=10)
x = cp.Variable(10)
learner: ftdrl.Learner = ftdrl.FTDRL(ftdrl.Euclidean(x, radius=5), strict=True)
inbox = defaultdict(list)
correct = []

for t in range(600):
    features = rng.normal(size=10)
    label = np.sign(features @ truth)
    correct.append(np.sign(features @ learner.decision) == label)
    if rng.random() < 0.9:
        inbox[t + rng.integers(0, 20)].append((features, label))

    # One update a round, even when nothing has arrived. The learner needs no time stamps.
    step = learner.update([cp.logistic(-y * (b @ x)) for b, y in inbox.pop(t, [])])

    if t == 300:
        with tempfile.TemporaryDirectory() as folder:
            learner.save(Path(folder) / "learner.ftdrl")
            learner = ftdrl.load_learner(Path(folder) / "learner.ftdrl")

print(f"Accuracy over the last 200 rounds: {np.mean(correct[-200:]):.0%}")
print(step)
