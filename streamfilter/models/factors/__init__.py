"""The yes-or-no factors of a price change, which the AD and probit families are built from."""
