"""An experiment whose parties run apart, in containers or on several hosts, under one observer."""
