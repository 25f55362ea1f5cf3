"""What the lab puts around honest agents: dishonest behaviours, injected faults and the observer."""
