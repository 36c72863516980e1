"""A released path of `Screen`."""

from jaxsurrogate.analysis.comparing.screen import Screen as Screen
