"""The growth exponents μ (I ∼ t^μ) and ν (C ∼ t^ν): as slopes, and their limits."""
