"""A released path of `BandwidthSelection`."""

from jaxsurrogate.analysis.bandwidth.selection import BandwidthSelection as BandwidthSelection
