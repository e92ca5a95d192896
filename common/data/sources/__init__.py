"""Each machine reads its own data, and tells the ES only what they need to agree."""
