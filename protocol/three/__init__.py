"""What the SFC, the grid and the trustee all do in a blind market, where none trusts another.

seat.py         one party's way through each window, phase by phase
bids.py         which bids count
task.py         what is computed for a window
computation.py  attempts at a computation, over the broker
outcomes.py     what is signed for a window, and when that settles it
history.py      the windows that are settled
billing.py      the monthly bills
seated.py       a party's own machine and its seat, as one machine
"""
