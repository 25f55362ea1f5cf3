"""What a blind market needs to follow the wall clock. Time, readings and prices all come to it as events.

clocked.py   the machine around a party, which tells it the time and notices a clock that is off
tariffs.py   the tariff as it arrives, window by window
grid.py      the grid, which announces it
readings.py  a party's readings, and the offers or the demand that follow from them
"""
