"""The modes of a switch, as in `Flow.modes`, and the columns of `Flow.borders`."""

# A switch's mode. The flow may slide along its border, or be over it only by its own error.
# Or it is within rounding of its border, and is held at its value on it, under it or over it.
PLAIN, SLIDING, GRAZING, UNDER_BORDER, ON_BORDER, OVER_BORDER = range(6)
# What is kept of a switch's last visit to its border: the margin there, the rounding band around that, the time, and
# how many visits in a row came too soon to be told apart.
BORDER, BAND, VISITED, REVISITS = range(4)
