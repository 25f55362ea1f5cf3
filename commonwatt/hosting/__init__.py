"""Hosting a party from its folder, and writing the broker's folder. The lab and the field both build on this."""
