"""The compiled inner loops. Most work on 8 or 16 cells at once, one in each SIMD lane."""
