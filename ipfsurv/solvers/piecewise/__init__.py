"""Follow-up over intervals, never split into rows: spells, life lines, and their likelihood."""
