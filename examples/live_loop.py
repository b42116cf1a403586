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
learner: ftdrl.Learner = ftdrl.FTDRL(ftdrl.Euclidean(x, radius=5), eta="adaptive", strict=True)
inbox = defaultdict(list)
correct = []

for t in range(1, 601):
    features = rng.normal(size=10)
    label = np.sign(features @ truth)
    correct.append(np.sign(features @ learner.decision) == label)
    if rng.random() < 0.9:
        inbox[t + rng.integers(0, 20)].append((t, cp.logistic(-label * (features @ x))))

    # One update a round, even when nothing has arrived. The rounds are optional; `regret` needs them.
    arrived = dict(inbox.pop(t, []))
    step = learner.update(list(arrived.values()), rounds=list(arrived))

    if t == 300:
        with tempfile.TemporaryDirectory() as folder:
            learner.save(Path(folder) / "learner.ftdrl")
            learner = ftdrl.load_learner(Path(folder) / "learner.ftdrl")

print(f"Accuracy over the last 200 rounds: {np.mean(correct[-200:]):.0%}")
print("Regret on the labels so far: from {:.2f} to {:.2f}".format(*learner.regret()))
print(step)
