"""The compiled inner loops. Each works on 16 cells at once, one in each lane of a vector."""
