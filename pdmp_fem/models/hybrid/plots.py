"""A hybrid process's picture: the overview of its series."""

from pdmp_fem.results.overview import draw_overview

draw = draw_overview
