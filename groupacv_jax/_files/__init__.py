"""Users' tables and covariance files, run sheets, and saved plans."""

from .plans import load_plan, save_plan

__all__ = ["load_plan", "save_plan"]
