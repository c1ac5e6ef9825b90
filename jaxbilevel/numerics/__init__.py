"""Lane-parallel loops and small dense algebra. Nothing here knows of bilevel programs."""
