"""The economics: numpy, and no I/O. Energy is in kWh, prices in cents per kWh, money in cents."""
