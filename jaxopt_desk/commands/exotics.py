"""`jaxopt-pricing price` on a file of exotics, whose columns are those of a positions file."""

from typing import Any

import pandas as pd

from calibration.readers.cells import Format
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.book.valuing import Valuer
from jaxopt_desk.positions.account import EXOTIC_COLUMNS, Account, dated


def valued_exotics(source: Any, stated: Format, basis: Basis, asked: Any) -> pd.DataFrame:
    """One unit of each: its price, its range among rival models, and its Greeks."""
    account, fit = Account.read(source, stated, is_unsized=True), basis.fit
    book, _ = dated(account.name, account.rows, basis.clock, fit.exercise, fit._marks.forward)
    valuer = Valuer(book, fit._mixed_marks(asked.mixing))
    terms = ["product", "kind", "exercise", "strike", "expiry"]
    terms += [name for name in EXOTIC_COLUMNS if (book[name].notna() & (book[name] != "")).any()]
    return book[terms].join([valuer.greeks(asked.stickiness, asked.model_greeks), valuer.ranges(fit)])
