"""Topics, messages, masking and each party's state machine: no sockets, clock or files."""
