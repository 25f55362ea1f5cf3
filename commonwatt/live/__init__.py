"""A party of a live market, and the world around it. `protocol/live` holds the part that does no I/O.

settings.py   the keys of a data file that name a meter, and the copy that a party's folder keeps
payloads.py   from a message to a number
gauges.py     from one counter's or one power's numbers to energy, past their glitches
meter.py      from all of a party's gauges to a reading for each slot
history.py    readings from before the party joined
premises.py   the connection to the party's own broker
trial.py      `commonwatt meter`: what a meter sends, in words
tariff.py     the grid's prices, from files that change and from feeds
fetching.py   a feed's pages, over HTTP
journal.py    a home's log, and its running totals
sensors.py    those totals and the price, for Home Assistant
agent.py      the agent that runs all of these beside its machine
"""
