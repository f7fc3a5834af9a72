"""The fill as a scikit-learn transformer. It needs the extra ``sklearn``."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from .filling import Filler

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise ImportError("GPImputer needs scikit-learn 1.6 or later: install torch-golf[sklearn].") from None

__all__ = ["GPImputer"]


class GPImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps in a table whose rows are in order of time, or have a time in their index.

    All that it learns comes from the data given to `fit`. Unlike most imputers it uses a row's neighbours, so
    `transform` looks at later rows of its own data too. Split along time, and do not shuffle the rows.

    Args:
        model: as for `torch_golf.fill`.
        options: a dict of any further arguments of `torch_golf.Filler`.
        random_state: the fill's seed.

    Attributes:
        filler_: the fitted `Filler`.
        statistics_: each training column's mean, or 0 if it was empty. It fills what the filler cannot.

    >>> import numpy as np
    >>> from torch_golf.sklearn import GPImputer
    >>> noise = np.random.default_rng(0).normal(0, 0.02, (80, 2))
    >>> table = np.sin(np.arange(80)[:, None] / 6 + [0.0, 0.4]) + noise
    >>> later = np.where(np.arange(20)[:, None] == [9, 14], np.nan, table[60:])
    >>> bool(abs(GPImputer().fit(table[:60]).transform(later) - table[60:]).max() < 0.2)
    True
    """

    def __init__(
        self, model: str = "auto", options: dict[str, Any] | None = None, random_state: int = 0
    ) -> None:
        self.model, self.options, self.random_state = model, options, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        values = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        names = getattr(self, "feature_names_in_", None)
        return pd.DataFrame(values, X.index if isinstance(X, pd.DataFrame) else None, names, copy=True)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the fill from ``[rows, features]`` data with NaN in its gaps. ``y`` is ignored."""
        table = self._table(X, reset=True)
        self.filler_ = Filler(self.model, self.random_state, **(self.options or {})).fit(table)
        self.statistics_ = table.mean().fillna(0.0).to_numpy()
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Give the data with every gap filled. Nothing is refitted, and nothing of it is kept."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        if table.isna().any(axis=None) and table.notna().any(axis=None) and self.filler_.model is not None:
            table = self.filler_.fill(table).filled
        return np.where(table.isna(), self.statistics_, table)
