"""A released path of `BandwidthSensitivity`."""

from jaxsurrogate.analysis.bandwidth.sensitivity import BandwidthSensitivity as BandwidthSensitivity
