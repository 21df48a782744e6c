"""`jaxopt-pricing price` on a file of exotics, whose columns are those of a positions file."""

import io
from typing import Any

import pandas as pd

from calibration.readers.cells import Format
from calibration.readers.containers import load_texts
from calibration.readers.delimited import cells_of
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.book.valuing import Valuer
from jaxopt_desk.positions.account import EXOTIC_COLUMNS, Account, dated
from jaxopt_desk.positions.columns import by_header

_TELLTALES = {"barrier"}, {"knock"}, {"lower"}, {"upper"}, {"moneyness", "start"}, {"average", "dates"}


def exotics_in(source: Any, stated: Format) -> pd.DataFrame | None:
    """The file's cells, with a quantity, if its header names an exotic's terms."""
    content = load_texts(source)[0].content.strip()
    for delimiter in ",;\t|":
        meanings = by_header(cells_of(content.partition("\n")[0], delimiter), stated.columns).keys()
        if any(telltale <= meanings for telltale in _TELLTALES):
            cells = pd.read_csv(io.StringIO(content), sep=delimiter, dtype=str, keep_default_na=False, index_col=False)
            return cells if "quantity" in meanings else cells.assign(quantity="1")
    return None


def valued_exotics(
    cells: pd.DataFrame, stated: Format, basis: Basis, stickiness: float, of_model: bool
) -> pd.DataFrame:
    """One unit of each: its price, its range among rival models, and its Greeks."""
    account, fit = Account.read(cells, stated), basis.fit
    book, _ = dated(account.name, account.rows, basis.clock, fit.exercise, fit._marks.forward)
    valuer = Valuer(book, fit._marks)
    terms = ["product", "kind", "exercise", "strike", "expiry"]
    terms += [name for name in EXOTIC_COLUMNS if (book[name].notna() & (book[name] != "")).any()]
    return book[terms].join([valuer.greeks(stickiness, of_model), valuer.ranges(fit._usual_error)])
