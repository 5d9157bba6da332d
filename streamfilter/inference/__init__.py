"""IBIS and its priors. Nothing here knows a model. Internal."""
