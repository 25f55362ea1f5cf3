"""Who may read and write what, and the brokers configured from that table."""
