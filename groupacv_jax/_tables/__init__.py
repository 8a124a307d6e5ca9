"""From columns, as a file or a DataFrame has them, to the runs of each model."""
