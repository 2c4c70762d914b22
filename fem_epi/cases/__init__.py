"""From a case file or keywords to a checked problem, and from that to a result."""
