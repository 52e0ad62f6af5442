"""From a likelihood to estimates and posteriors. Samplers and optimisers here see only a log-density."""
