"""A privacy-preserving community energy market."""
