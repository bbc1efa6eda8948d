"""How often each test rejects, when the estimates are normal around given effects."""
