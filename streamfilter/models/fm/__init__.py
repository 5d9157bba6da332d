"""The filtering micromovement model of Scott and Zeng (2008), "Filtering with counting process observations".

A price is a hidden diffusion, the value, seen through rounding and trading noise. The joint posterior of
the value and the parameters lives on a lattice, and two recursions carry it from trade to trade.

    options, parameters    what is configured, what is learned, and the priors
    lattice, cells         the parameter cells, and how they follow the posterior
    history                the first trades, which are run again on better cells
    arrays, window         the filter's memory, and the value nodes that follow the price
    propagation, noise     equations (26) and (25)
    convolution            the innermost loop
    clustering             prices that favour round numbers
    forecast, hedge        the next outcome
    recursion, model       the loop over trades, and its Python face
    simulation             the continuous model, which shares no code with the filter
    settings               the kind that the registry names, which builds the model or runs the simulation
"""

from streamfilter.models.fm.model import FmModel, LatticePosterior
from streamfilter.models.fm.settings import FmSettings

__all__ = ["FmModel", "FmSettings", "LatticePosterior"]
