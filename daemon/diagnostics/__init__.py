"""All guessing and advice. Nothing here changes a result."""
