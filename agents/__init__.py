"""The asyncio shells that run the state machines, each with its own connection and folder."""
