"""A released path of `MarkerTest`."""

from jaxsurrogate.transformation.new_trial import MarkerTest as MarkerTest
