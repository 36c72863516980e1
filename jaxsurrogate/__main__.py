"""`python -m jaxsurrogate`."""

from jaxsurrogate.cli.main import main

main()
