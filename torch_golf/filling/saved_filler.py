"""What a file holds of a `Filler`."""

from __future__ import annotations

from dataclasses import dataclass

from ..files import PathLike
from ..models.base import Model
from ..models.storage import SavedModel
from ..saving.records import Record, map_leaves
from ..saving.trees import write_tree
from .fitted import Fitted
from .options import Options


@dataclass(frozen=True)
class SavedFiller(Record, tag="filler"):
    options: Options
    fitted: Fitted

    @classmethod
    def write(cls, path: PathLike, options: Options, fitted: Fitted) -> None:
        write_tree(path, map_leaves(cls(options.lasting(), fitted), Model, SavedModel.of))  # type: ignore[type-abstract]
