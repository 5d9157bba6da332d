"""The filtering micromovement model of Scott and Zeng (2008), "Filtering with counting process observations".

A price is a hidden diffusion, the value, seen through rounding and trading noise. The joint posterior of
the value and the parameters lives on a lattice, and two recursions carry it from trade to trade.

    options, parameters    what is configured, what is learned, and the priors
    lattice, cells         the parameter cells, and how they follow the posterior
    correction             what keeps those cells true to all the trades, with the help of:
      history, sweep         the kept trades, and a pass over them on wide cells
      relay, scouting        when those cells are renewed, and a search for other peaks
      rivals                 the weight of those that a moving volatility has
      surface, quadrature    the likelihood between those cells, and integrals over it
      swept                  the posterior that follows, and its errors
    posterior, static      the posterior's summaries, and its batch fit
    rows                   trades as the filter takes them, with the spacing of the value's nodes
    lanes                  arithmetic on 64 cells at once
    arrays, filters        the filter's memory, and its Python face
    window                 the value nodes that follow the price
    propagation, noise     equations (26) and (25)
    regimes                moving volatility, and the intensity of trading
    clustering             prices that favour round numbers
    frequencies            the estimates of that by relative frequency
    forecast, hedge        the next outcome
    recursion, model       the loop over trades, and the model that the engine sees
    simulation             the continuous model, which shares no code with the filter
    settings               the kind that the registry names, which builds the model or runs the simulation
"""

from streamfilter.models.fm.model import FmModel
from streamfilter.models.fm.posterior import LatticePosterior
from streamfilter.models.fm.settings import FmSettings

__all__ = ["FmModel", "FmSettings", "LatticePosterior"]
