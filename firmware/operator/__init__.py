"""The grid operator's limits: from contacts and from a gateway, and the log of compliance."""
