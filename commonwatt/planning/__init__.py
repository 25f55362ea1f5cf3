"""Whether sharing is worth it for a building, and for whom: bills under each scheme, with no broker."""
