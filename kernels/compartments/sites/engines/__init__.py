"""The compiled part of a run in space. Each engine is compiled once, and serves every rule.

Sites that can change are listed in bins, by a bound on their rate. A method picks sites from the
bins at those bounds, and keeps each pick with the chance that makes up its true rate. There are
three ways to know that rate:

- PROPOSED: rates are linear in mix. A site picks one neighbour, and no neighbour is ever updated.
- TABLED: a site's cell holds its state and its counters, and indexes a table.
- EVALUATED: the counters are numbers of their own, and the rule's arithmetic is called.
"""

PROPOSED, TABLED, EVALUATED = range(3)

# What a method's `advance` returns: 0 if it has reached its stop, or else some of these bits.
LAP, AT_FRONTIER, SPAN_LEFT, UNBOUNDED, BAD_RATE = (1 << bit for bit in range(5))
