"""Whether a prediction is being recorded as a graph, which must then serve any points."""

from vigf_torch.support.flags import Flag

# While it is on, no branch may depend on the points or on their number.
tracing = Flag("tracing")
is_tracing = tracing.is_on
