import numpy as np
import pandas as pd
import pytest

import ftdrl

DATES = pd.date_range("2030-01-01", periods=5).astype(str)
PRICES = pd.DataFrame({"date": DATES, "AAA": [10, 11, 12, 9, 18.0], "NA": [20, 30, 15, np.nan, np.nan]})
RELATIVES = [[1.1, 1.5], [12 / 11, 0.5], [0.75, 1], [2, 1]]


def long_form(wide):
    return wide.melt("date", var_name="ticker", value_name="close").dropna().assign(volume=lambda t: t.index * 100)


@pytest.mark.parametrize("form", [lambda wide: wide, long_form, lambda wide: long_form(wide).sort_values("close")])
def test_a_delisted_asset_turns_to_cash_and_the_others_go_on(form, tmp_path):
    form(PRICES).to_csv(tmp_path / "prices.csv", index=False)
    data = ftdrl.load_data(tmp_path / "prices.csv", "portfolio")
    assert data.names == ("AAA", "NA")
    np.testing.assert_allclose(data.features, RELATIVES)
    assert any("'NA' has no quote" in note for note in data.notes)


def test_a_delisted_assets_returns_are_zero():
    returns = PRICES.assign(AAA=[0.1, -0.1, 0.2, 0.0, 0.1], NA=[0.2, 0.1, -0.3, np.nan, np.nan])
    np.testing.assert_allclose(
        ftdrl.load_data(returns, "portfolio", quotes="returns").features[:, 1], [1.2, 1.1, 0.7, 1, 1]
    )


@pytest.mark.parametrize("form", [lambda wide: wide, long_form])
def test_a_later_file_need_not_have_the_delisted_asset(form):
    first = ftdrl.load_data(form(PRICES), "portfolio")
    later = pd.DataFrame({"date": ["2030-02-01", "2030-02-02"], "AAA": [9.0, 27.0], "NA": np.nan})
    np.testing.assert_allclose(ftdrl.load_data(form(later), "portfolio", like=first).features, [[0.5, 1], [3, 1]])


def test_two_rows_for_one_ticker_and_date_are_refused():
    rows = long_form(PRICES)
    with pytest.raises(ftdrl.FtdrlError, match="'AAA' has another row for the same time"):
        ftdrl.load_data(pd.concat([rows, rows[:1]]), "portfolio")
