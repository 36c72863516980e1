"""A released path of `Conditions`."""

from jaxsurrogate.analysis.checks.conditions import Conditions as Conditions
