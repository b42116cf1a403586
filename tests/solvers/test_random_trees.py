import pytest
import random_recourse
from random_trees import trial


@pytest.mark.parametrize("batch", [0, *(pytest.param(number, marks=pytest.mark.slow) for number in range(1, 10))])
def test_no_claim_about_a_random_tree_is_false(batch):
    outcomes = [trial([batch, number]) for number in range(40)]
    solved = [certified for by_cvxpy, certified in outcomes if by_cvxpy]
    assert len(solved) >= len(outcomes) / 2
    assert solved.count(False) <= 1


@pytest.mark.parametrize("batch", [0, *(pytest.param(number, marks=pytest.mark.slow) for number in range(1, 4))])
def test_no_claim_about_a_random_recourse_is_false(batch):
    outcomes = [random_recourse.trial([batch, number]) for number in range(15)]
    assert sum(certified for _, certified in outcomes) >= 11


def test_a_tree_whose_summed_entries_cancel():
    assert trial([20261222, 5823])[1]
