"""A released path of `VarianceCheck`."""

from jaxsurrogate.analysis.checks.variance import VarianceCheck as VarianceCheck
