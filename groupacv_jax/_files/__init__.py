"""Users' tables and covariance files, run sheets, and saved plans."""

__all__: list[str] = []
