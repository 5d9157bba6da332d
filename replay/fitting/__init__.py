"""The `replay fit` command: its flags, its table and its page."""
