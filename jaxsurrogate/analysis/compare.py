"""A released path of `Comparison`."""

from jaxsurrogate.analysis.comparing.comparison import Comparison as Comparison
