"""What is estimated: moments, and how two sample estimates covary."""
