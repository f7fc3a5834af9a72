"""Saved files know classes by their tags, never by their names."""

import pkgutil
from dataclasses import dataclass, is_dataclass, replace
from importlib import import_module

import pytest
import torch

import torch_golf as tg
from tests.saved_cases import Plateau, small
from torch_golf.models.likelihood.parts import Parameter
from torch_golf.saving.records import Record, tag_of


@pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
def test_a_users_term_may_have_the_name_of_one_of_ours(tmp_path):
    @dataclass(frozen=True)
    class Cycle(Plateau):
        pass

    class WithCycle(tg.OILMM):
        def _start(self):
            parts = super()._start()
            return replace(parts, latents=parts.latents + Cycle(Parameter(torch.zeros(1), step=1.0)))

    model = WithCycle(nu=0.5, period=6.0, max_steps=2).fit(small()[0])  # which has our own Cycle too
    model.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert type(loaded) is WithCycle and loaded.log_likelihood() == model.log_likelihood()


def test_a_tag_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="already belongs"):

        class Other(Record, tag="baseline"):
            pass


def test_every_record_that_can_be_saved_has_a_tag():
    for package in (tg.models, tg.filling):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if ".tiles" not in module.name:
                import_module(module.name)
    kinds, untagged = [Record], set()
    for kind in kinds:
        kinds += kind.__subclasses__()
        if is_dataclass(kind) and not kind.__subclasses__():
            try:
                tag_of(kind)
            except TypeError:
                untagged.add(kind.__name__)
    assert untagged == {"Arranged", "Limits", "Marginals"}  # which exist only during a fill
