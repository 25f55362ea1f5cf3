"""Running parties in containers and on several hosts."""
