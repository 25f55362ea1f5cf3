"""What `simulate` does: the market in memory, with no broker, cryptography or files."""
