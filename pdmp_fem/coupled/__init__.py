"""A density coupled to counts: adapting its mesh, choosing its flow, and estimating the errors of both."""
