"""What every layer shares: errors, notices, keywords, progress, quoting and atomic writes."""
