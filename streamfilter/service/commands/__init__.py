"""The `streamfilter state` commands, which are safe whether or not workers are running."""
