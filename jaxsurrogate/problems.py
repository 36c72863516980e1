"""A released path of `Notice`."""

from jaxsurrogate.support.problems import InputError as InputError
from jaxsurrogate.support.problems import Notice as Notice
