"""The columns of `Update.valuation`. There is one volatility for each horizon."""

VALUE_MEAN, VALUE_SD, INTEGRATED_VARIANCE, FIRST_VOLATILITY = range(4)
