"""Ensembles with known answers, published tables and random scenarios, for trying methods out."""

from ._ensemble import Ensemble
from ._exact import monomial, multi_output, tunable
from ._scenarios import Scenario, close_scenario, elastic_wave, lkj_scenario
from ._wave import WaveSolver, wave_solver

__all__ = [
    "Ensemble",
    "Scenario",
    "WaveSolver",
    "close_scenario",
    "elastic_wave",
    "lkj_scenario",
    "monomial",
    "multi_output",
    "tunable",
    "wave_solver",
]
