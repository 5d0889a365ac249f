"""The figures of ``fc.defens.plot`` and ``xdef plot``.

A method of `accessor.Plots` picks a `field.ForecastField` from the forecast and passes it to a
function of `maps`, `plumes`, `skill` or `scorecard`. That function computes what is shown, in the
units that `display` chooses, and draws it on a `page.Chart` or a `map_page.MapPage`.
"""

from xdef._plots.accessor import KINDS, Plots

__all__ = ["KINDS", "Plots"]
