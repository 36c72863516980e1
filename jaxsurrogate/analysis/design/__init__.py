"""The next trial."""

from jaxsurrogate.analysis.design.design import Design as Design
