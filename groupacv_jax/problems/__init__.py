"""Ensembles with known answers, published tables and random scenarios, for trying methods out."""

from ._ensemble import Ensemble
from ._exact import monomial, multi_output, tunable
from ._scenarios import Scenario, close_scenario, elastic_wave, lkj_scenario

__all__ = [
    "Ensemble",
    "Scenario",
    "close_scenario",
    "elastic_wave",
    "lkj_scenario",
    "monomial",
    "multi_output",
    "tunable",
]
