"""What every layer shares: reading arguments, errors, small linear algebra and compiling."""
