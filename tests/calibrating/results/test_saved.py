import json

import pytest
from cases import ROOT, assert_within

import jaxopt_pricing as jp
from calibration import load_fit
from calibration.report import tables


def test_a_fit_saved_in_format_1_still_gives_its_prices():
    fit = load_fit(ROOT / "tests/data/fit_format_1.json")
    assert_within(
        jp.price(jp.Option([4500, 5500], 0.5, ["put", "call"]), fit.market, fit.model), [100.621519, 62.814267], 1e-5
    )
    stored, again = json.loads((ROOT / "tests/data/fit_format_1.json").read_text()), fit.to_dict()
    assert again.pop("format_version") > stored.pop("format_version")
    assert again["market"].items() >= stored.pop("market").items() and again.items() >= stored.items()


@pytest.mark.parametrize(
    ("version", "message"), [(99, "Upgrade"), ("1", "format version '1'"), (0, "format version 0")]
)
def test_a_version_that_is_not_known_is_refused(tmp_path, version, message):
    (tmp_path / "fit.json").write_text(json.dumps({"format_version": version}))
    with pytest.raises(jp.InputError, match=message):
        load_fit(tmp_path)


@pytest.mark.parametrize(("version", "vols"), [(2, [0.2783240932, 0.2129969603]), (3, [0.2782131231, 0.2183477255])])
def test_a_term_structure_saved_in_an_older_format_opens_whole_and_gives_its_prices(version, vols):
    stored, fit = json.loads((path := ROOT / f"tests/data/fit_format_{version}.json").read_text()), load_fit(path)
    again = fit.to_dict()
    assert again.pop("format_version") > stored.pop("format_version") == version
    assert again["parameters"].items() >= stored.pop("parameters").items() and again.items() >= stored.items()
    assert_within(fit.vol([90.0, 110.0], 0.3), vols, 1e-8)
    assert [len(listing.rows) for listing in tables.moves(fit)] == [len(stored["moves"])] * bool(stored["moves"])


def test_a_fit_in_format_1_takes_its_underlying_from_the_quotes_beside_it(tmp_path):
    (tmp_path / "fit.json").write_text((ROOT / "tests/data/fit_format_1.json").read_text())
    (tmp_path / "chain.csv").write_text("symbol,used\nXSP1,False\nSPXW250321P05000000,True\n")
    fit = load_fit(tmp_path)
    assert (fit.underlying, fit.venue) == ("SPX", "us")
