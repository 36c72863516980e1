"""What each kind of result shows, as blocks for the text and HTML renderers."""
